"""`legbical simulate`."""

from pathlib import Path

import yaml
from omegaconf import DictConfig

from legbical_torch.errors import LegbicalError
from legbical_torch.files import write_text
from legbical_torch.logs import write_table
from legbical_torch.run.config import typed
from legbical_torch.run.dataset import make_robot, simulate
from legbical_torch.run.settings import SimulateSettings


def run(config: DictConfig) -> None:
    settings = typed(config, SimulateSettings)
    path = Path(settings.out).expanduser()
    if path.suffix.lower() not in (".csv", ".npz"):
        path /= f"{Path(settings.robot.name).name}_{settings.simulation.maker}.csv"
    sidecar = path.with_suffix(".planted.yaml")
    if path.exists() and not settings.overwrite:
        raise LegbicalError(f"{path} already exists. Choose another with out=FILE, or add overwrite=true.")
    robot = make_robot(settings.robot)
    log, planted = simulate(robot, settings.simulation, settings.seed)
    answers = planted.as_dict(robot.feet)
    if settings.simulation.maker == "mujoco":  # there these errors come from the physics
        del answers["noise"]["contact"], answers["noise"]["kinematic"]
    text = yaml.safe_dump(answers, sort_keys=False, default_flow_style=None)
    if sidecar.exists() and not settings.overwrite and sidecar.read_bytes() != text.encode():
        raise LegbicalError(f"{sidecar} holds other values. Choose another out=FILE, or add overwrite=true.")
    write_table(log, path, float32=path.suffix.lower() == ".npz")
    write_text(sidecar, text)
    print(f"Wrote {len(log.t)} simulated samples to {path}, and the planted values to {sidecar}.")
