"""The logs of a run: the user's, or the robot's simulated one."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

from legbical_torch.errors import LegbicalError, choices
from legbical_torch.files import bundled, cache
from legbical_torch.logs import Log, Prepared, Ranges, load_log, load_logs, prepare, write_table
from legbical_torch.logs.stride import RECORDINGS
from legbical_torch.robot import Robot
from legbical_torch.run.settings import DataSettings, RobotSettings, SimulationSettings
from legbical_torch.simulation.exact import simulate_exact
from legbical_torch.simulation.physics import simulate_mujoco
from legbical_torch.simulation.planted import Planted

_DEFAULT_SECONDS = 90.0


def make_robot(settings: RobotSettings) -> Robot:
    return Robot(settings.urdf, settings.feet, settings.imu_frame, settings.name, settings.planar)


def simulate(robot: Robot, settings: SimulationSettings, seed: int) -> tuple[Log, Planted]:
    planted = Planted.draw(robot, seed, settings.offset, settings.correlated, settings.noise_scale)
    planted = dataclasses.replace(planted, truth_delay_s=settings.truth_delay_s)
    if settings.maker == "exact":
        return simulate_exact(robot, planted, settings.seconds, settings.rate, seed), planted
    contact: dict[str, Any] = {"foot_radius": settings.foot_radius, "friction": settings.friction}
    return simulate_mujoco(robot, planted, settings.seconds, settings.rate, seed, **contact), planted


def default_log(robot: Robot) -> Log:
    """Shipped if it needs MuJoCo to make; otherwise made with the exact model on first use."""
    if not Path(robot.urdf).resolve().is_relative_to(bundled("datasets")):
        raise LegbicalError("Only the bundled robots have a log of their own. Name yours with data.path=FILE.")
    shipped = bundled("datasets") / "logs" / f"{Path(robot.urdf).stem}.npz"
    log = load_log(shipped, robot) if shipped.exists() else _exact_log(robot)
    maker = "MuJoCo" if shipped.exists() else "the exact model"
    note = f"This log is simulated, with {maker}. Give your own with data.path=FILE."
    return dataclasses.replace(log, name=f"{robot.name}_simulated", notes=(note, *log.notes))


def _exact_log(robot: Robot) -> Log:
    key = hashlib.sha256(repr((robot.feet, robot.imu_frame)).encode())
    for source in [Path(robot.urdf), *sorted((Path(__file__).parents[1] / "simulation").glob("*.py"))]:
        key.update(source.read_bytes())
    path = cache("logs") / f"{key.hexdigest()[:24]}.npz"
    try:
        return load_log(path, robot)
    except LegbicalError:  # not made yet, or damaged
        write_table(simulate_exact(robot, Planted.draw(robot), _DEFAULT_SECONDS), path)
        return load_log(path, robot)


def read_logs(settings: DataSettings, robot: Robot, estimator: str = "inekf") -> list[Log]:
    """The name of the `estimator` chooses the STRIDE file's recording when the settings do not."""
    recording = settings.recording or ("prime" if estimator == "prime" else "fast")
    if recording not in RECORDINGS:
        raise LegbicalError(f"Unknown data.recording {recording!r}. {choices(recording, RECORDINGS)}")
    return [default_log(robot)] if settings.path is None else load_logs(settings.path, robot, recording)


def align(logs: list[Log], settings: DataSettings, robot: Robot, need_contacts: bool = True) -> dict[str, Prepared]:
    """Each log's segments, by its name."""
    ranges = Ranges(settings.train, settings.val, settings.test)
    if len({log.name for log in logs}) < len(logs):
        raise LegbicalError(f"The logs are named {[log.name for log in logs]}; expected a different name for each.")
    delay = settings.truth_delay_s
    return {log.name: prepare(log, robot, ranges, truth_delay_s=delay, need_contacts=need_contacts) for log in logs}
