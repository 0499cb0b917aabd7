"""Compose conf/ with overrides, and turn the result into checked, typed settings."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from legbical_torch.errors import LegbicalError
from legbical_torch.files import bundled
from legbical_torch.run.overrides import as_text

T = TypeVar("T")


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("bundled", lambda folder: str(bundled(folder)), replace=True)


def compose_config(overrides: Sequence[str] = (), name: str = "config") -> DictConfig:
    """What the command line would compose. It leaves the caller's own Hydra application as it is."""
    register_resolvers()
    outer, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with initialize_config_dir(str(bundled("conf")), version_base="1.3"):
            return compose(name, as_text(overrides))
    except HydraException as error:
        raise LegbicalError(str(error)) from error
    finally:
        GlobalHydra.instance().hydra = outer


def typed(config: Any, schema: type[T], key: str = "") -> T:
    """`config` as the dataclass `schema`. `key` is where it sits in the whole config."""
    try:
        plain = OmegaConf.to_container(OmegaConf.create(config), resolve=True, throw_on_missing=True)
        return cast(T, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), plain)))
    except OmegaConfBaseException as error:
        where = ".".join(part for part in (key, str(error.full_key or "")) if part)
        raise LegbicalError(f"{where or 'The config'}: {str(error).splitlines()[0]}") from error
