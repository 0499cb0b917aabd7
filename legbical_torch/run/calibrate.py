"""The one way through: logs, estimator, loss, optimizer, result."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch

from legbical_torch.errors import LegbicalError
from legbical_torch.logs import Prepared
from legbical_torch.parameters import Values
from legbical_torch.results.calibration import Calibration
from legbical_torch.results.metrics import measure
from legbical_torch.results.replay import replay
from legbical_torch.results.result import Course, Result
from legbical_torch.robot import Robot
from legbical_torch.run.assemble import initial_parts, make_blocks, make_estimator
from legbical_torch.run.methods import make_method
from legbical_torch.run.problem import make_problem
from legbical_torch.run.settings import Settings
from legbical_torch.run.workers import Job, workers
from legbical_torch.training.problem import Problem
from legbical_torch.training.progress import Progress


class Run:
    """Creating one checks everything that can be checked before training, and writes nothing."""

    def __init__(
        self, settings: Settings, robot: Robot, logs: dict[str, Prepared], gpus: Sequence[int] = (), rank: int = 0
    ) -> None:
        """`gpus` has torch's index for each rank, and by default they are the first."""
        self.settings, self.robot, self.logs = settings, robot, logs
        trainer = settings.trainer
        self.rank, self.gpus = rank, tuple(gpus or range(trainer.devices)) if trainer.accelerator == "cuda" else ()
        device = torch.device("cuda", self.gpus[rank]) if self.gpus else torch.device("cpu")
        if trainer.accelerator == "cuda" and torch.cuda.device_count() < trainer.devices:
            raise LegbicalError(
                f"trainer.accelerator=cuda needs {trainer.devices} GPU(s), and torch {torch.__version__} "
                f"finds {torch.cuda.device_count()}."
            )
        self.estimator = make_estimator(settings, robot)
        self.method = make_method(settings.optimizer, make_blocks(settings, robot))
        self.problem = make_problem(settings, list(logs.values()), robot, self.estimator, self.method.parameters)
        with ThreadPoolExecutor() as pool:  # the first compilation and Lightning's import each take seconds
            compiled = pool.submit(self.problem.train.compile, device)
            from legbical_torch.training.data import Schedule

            self.backend = compiled.result()
        full_batch = self.method.full_batch or not self.estimator.recursive
        self.schedule = Schedule(
            self.problem.train_streams,
            full_batch,
            self.method.updates,
            trainer.epochs,
            trainer.validations,
            settings.seed,
        )

    def train(self, folder: Path | None = None) -> Progress:
        from legbical_torch.training.fit import Loop, fit

        trainer = self.settings.trainer
        loop = Loop(
            folder, self.robot.feet, trainer.accelerator, trainer.devices, trainer.progress_bar, self.gpus, self.rank
        )
        leads = trainer.devices > 1 and self.rank == 0
        with workers(Job(self.settings, self.logs, folder, self.gpus)) if leads else nullcontext():
            progress = fit(self.problem, self.schedule, self.method.build, loop)
        self.problem.move_to(torch.device("cpu"))
        return progress

    @torch.no_grad()
    def conclude(self, progress: Progress) -> Result:
        """Take the values that validation prefers, and score them on the test range."""
        problem, first, best = self.problem, progress.validations[0], progress.best()
        notes = [*log_notes(self.logs), *(problem.stillness.notes if problem.stillness else ())]
        _check_divergence(progress, notes.append)
        if best is first:
            notes.append("Nothing lowered the validation loss, so the starting values stand.")
        scale = _common_scale(problem, problem.values(best.coordinates), 2 if self.robot.planar else 3, notes.append)
        values = _scaled(problem, problem.parameters(best.coordinates), scale)
        for part in problem.parameters.geometry:
            if abs(values[part.name].numpy() - part.start).max() > 0.98 * part.bound:
                notes.append(f"geometry.{part.name} ended at its bound of {part.bound}, so do not trust it.")
        before, after = (
            [replay(self.estimator, chosen, segment, self.robot) for log in self.logs.values() for segment in log.test]
            for chosen in (problem.parameters(first.coordinates), values)
        )
        ends = {"before": first, "after": best}
        metrics: dict[str, Any] = {
            "estimator": self.settings.estimator["name"],
            "optimizer": self.settings.optimizer["name"],
            "backend": self.backend,
            "steps": progress.steps,
            "updates": len(progress.updates),
            "train_seconds": progress.seconds,
            "stop_reason": progress.stop_reason,
            "noise_scale": scale,
            "loss": {k: _number(problem.training_loss(problem.values(end.coordinates))) for k, end in ends.items()},
            "val": {
                k: {"loss": _number(end.loss), "velocity_rmse_mps": _number(end.velocity_rmse)}
                for k, end in ends.items()
            },
            "test": {"before": measure(before), "after": measure(after)},
            "history": [[_number(loss), _number(norm)] for loss, norm in progress.updates],
        }
        if metrics["test"]["after"]["velocity_rmse_mps"] is None:
            notes.append("The estimate diverged on the test range. Look there for wild IMU or joint values.")
        course = Course(
            [validation.update for validation in progress.validations],
            [{k: v.numpy() for k, v in problem.parameters(at.coordinates).items()} for at in progress.validations],
        )
        return Result(self._calibration(values), metrics, before, after, course, notes)

    def _calibration(self, values: Values) -> Calibration:
        robot, parameters = self.robot, self.problem.parameters
        found: dict[str, dict[str, Any]] = {}
        for name, log in self.logs.items():
            found[name] = {"truth_delay_s": float(log.truth_delay_s)}
            if log.contact_thresholds is not None:
                found[name]["contact_thresholds"] = dict(zip(robot.feet, log.contact_thresholds.tolist(), strict=True))
        urdf = str(Path(robot.urdf).resolve())
        return Calibration(
            robot={
                "name": robot.name,
                "urdf": urdf,
                "feet": list(robot.feet),
                "imu_frame": robot.imu_frame,
                "planar": robot.planar,
            },
            estimator=self.settings.estimator["name"],
            noise={b.name: ((values[b.name] + values[b.name].T) / 2).numpy() for b in parameters.covariances},
            geometry={part.name: values[part.name].numpy() for part in parameters.geometry},
            initial_std=dict(
                zip(initial_parts(self.settings.estimator["name"]), values["initial_std"].tolist(), strict=True)
            ),
            timing={"truth_delay_s": next(iter(found.values()))["truth_delay_s"]},
            logs=found,
        )


def log_notes(logs: dict[str, Prepared]) -> list[str]:
    return [f"{name}: {note}" if len(logs) > 1 else note for name, log in logs.items() for note in log.notes]


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _check_divergence(progress: Progress, note: Callable[[str], None]) -> None:
    skipped = sum(not math.isfinite(loss + norm) for loss, norm in progress.updates)
    if not math.isfinite(progress.best().loss) or 0 < skipped == len(progress.updates):
        where = "training" if skipped else "validation"
        raise LegbicalError(
            f"The estimator diverges on the {where} range whatever the parameters. Look there for wild IMU or "
            "joint values, or choose other ranges with data.train and data.val."
        )
    if skipped:
        note(f"A stream diverged in {skipped} of {len(progress.updates)} updates, which were skipped.")


def _common_scale(problem: Problem, values: Values, dimensions: int, note: Callable[[str], None]) -> float:
    """One factor on every covariance leaves the estimate as it is, so it is chosen to make the velocity NEES 1."""
    if not all(block.learn for block in problem.parameters.covariances):
        note("A frozen noise block fixes the covariances' common scale, so it was not set from the errors.")
        return 1.0
    parts = [
        objective.errors(values, streams.rounds(), statistics=True)
        for objective, streams in ((problem.train, problem.train_streams), (problem.val, problem.val_streams))
    ]
    sound = [part for part in parts if 0 < part.velocity_nees < math.inf]
    return (
        sum(part.velocity_nees / dimensions * part.rows for part in sound) / sum(part.rows for part in sound)
        if sound
        else 1.0
    )


def _scaled(problem: Problem, values: Values, scale: float) -> Values:
    noise = {block.name: scale * values[block.name] for block in problem.parameters.covariances}
    return values | noise | {"initial_std": math.sqrt(scale) * values["initial_std"]}
