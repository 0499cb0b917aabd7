"""`legbical train`."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from legbical_torch.errors import LegbicalError
from legbical_torch.files import write_text
from legbical_torch.run.config import typed
from legbical_torch.run.dataset import gather, make_robot
from legbical_torch.run.folder import FAILURE, check_folder, open_folder, written_by
from legbical_torch.run.gpus import claim
from legbical_torch.run.inputs import check_inputs, record_inputs
from legbical_torch.run.settings import Settings


def run(config: DictConfig) -> float | None:
    """Returns the validation error, for Hydra's sweepers."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        return train(config, None, list(hydra.overrides.task))
    folder = Path(hydra.runtime.output_dir)
    job_id = str(hydra.job.id) if "submitit" in hydra.launcher._target_ else None
    if job_id is not None and written_by(folder, job_id):
        config.resume, config.overwrite = True, False
    check_folder(folder, config)  # stops the sweep, whose ranking would otherwise mix old runs with new
    try:
        with _gpus(config, scheduled=job_id is not None) as gpus:
            return train(config, folder, list(hydra.overrides.task), gpus, job_id)
    except Exception as error:  # the other jobs go on, and are ranked
        write_text(folder / FAILURE, str(error) if isinstance(error, LegbicalError) else traceback.format_exc())
        return None


@contextmanager
def _gpus(config: DictConfig, scheduled: bool) -> Iterator[Sequence[int]]:
    """The GPUs of a sweep's job. A scheduler shows a job only its own, so then there is nothing to claim."""
    trainer = typed(config, Settings).trainer
    if scheduled or trainer.accelerator != "cuda":
        yield ()
        return
    import torch

    with claim(trainer.devices, torch.cuda.device_count()) as gpus:
        try:
            yield gpus
        finally:  # this process may get another GPU for its next job
            torch.cuda.empty_cache()


def train(
    config: DictConfig, folder: Path | None, overrides: list[str], gpus: Sequence[int] = (), job_id: str | None = None
) -> float | None:
    folder = folder or Path(typed(config, Settings).out).expanduser()
    check_folder(folder, config)
    settings = typed(config, Settings)
    robot = make_robot(settings.robot)
    logs, planted = gather(settings, robot)
    if settings.resume:
        check_inputs(folder, robot, logs)

    # Only now, so that a fault in the input is reported without waiting for torch.
    from legbical_torch.results.figures import write_plots
    from legbical_torch.results.metrics import table
    from legbical_torch.run.calibrate import Run
    from legbical_torch.run.conclusion import log_notes, truth_notes

    found = log_notes(logs) + truth_notes(logs)
    print(*found, sep="\n", flush=True)
    job = Run(settings, robot, logs, gpus)
    open_folder(folder, config, job_id)
    record_inputs(folder, robot, logs)
    print(
        f"Calibrating {job.problem.parameters.count} values of {settings.estimator['name']} for {robot.name} "
        f"with {settings.optimizer['name']}, on the {job.backend} backend.",
        flush=True,
    )
    result = job.conclude(job.train(folder))
    metrics = result.metrics
    metrics["overrides"] = overrides
    result.save(folder, overwrite=True)
    if settings.plots:
        write_plots(folder / "plots", result, planted)

    print(f"Trained on {metrics['steps']:,} steps in {metrics['train_seconds']:.1f} s; {metrics['stop_reason']}.")
    print(*result.notes[len(found) :], "\nOn the held-out test range:", table(metrics["test"]), sep="\n")
    names = "report.html, calibration.yaml, metrics.json, trajectory.csv, "
    names += "plots/, " * settings.plots + "tensorboard/"
    print(f"\nResults are in {folder}: {names}")
    return metrics["val"]["after"]["velocity_rmse_mps"] or metrics["val"]["after"]["loss"]
