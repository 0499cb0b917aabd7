"""Where bundled and cached files live, and how a file is written so that it is whole or absent."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs
import yaml

from legbical_torch.errors import LegbicalError


def bundled(folder: str) -> Path:
    """`conf`, `cuda` or `datasets`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def cache(folder: str) -> Path:
    """A folder of things that can be made again, under `$LEGBICAL_CACHE` or the user's cache."""
    path = Path(os.environ.get("LEGBICAL_CACHE") or platformdirs.user_cache_path("legbical")) / folder
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LegbicalError(
            f"Cannot create the cache {path}: {error.strerror}. Set LEGBICAL_CACHE to a writable folder."
        ) from error
    return path


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once the block has finished."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise LegbicalError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


class _StrictLoader(yaml.SafeLoader):
    """PyYAML would silently keep the last of two equal keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.MarkedYAMLError(problem=f"the key {key!r} appears twice", problem_mark=node.start_mark)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> Any:
    """Plain data only, in UTF-8 or UTF-16."""
    try:
        return yaml.load(path.read_bytes(), _StrictLoader)
    except OSError as error:
        raise LegbicalError(f"Cannot read {path}: {error.strerror}.") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise LegbicalError(f"{path}{line} is not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise LegbicalError(f"{path} is not YAML text in UTF-8 or UTF-16.") from error
