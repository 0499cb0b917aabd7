"""`legbical train`."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from legbical_torch.errors import LegbicalError
from legbical_torch.files import write_text
from legbical_torch.run.config import typed
from legbical_torch.run.dataset import gather, make_robot
from legbical_torch.run.folder import FAILURE, check_folder, open_folder
from legbical_torch.run.settings import Settings


def run(config: DictConfig) -> float | None:
    """Returns the validation error, for Hydra's sweepers."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        return train(config, None, list(hydra.overrides.task))
    folder = Path(hydra.runtime.output_dir)
    check_folder(folder, config)  # stops the sweep, whose ranking would otherwise mix old runs with new
    try:
        return train(config, folder, list(hydra.overrides.task))
    except LegbicalError as error:  # the other jobs go on
        write_text(folder / FAILURE, str(error))
        return None


def train(config: DictConfig, folder: Path | None, overrides: list[str]) -> float | None:
    settings = typed(config, Settings)
    folder = folder or Path(settings.out).expanduser()
    check_folder(folder, config)
    robot = make_robot(settings.robot)
    logs, planted = gather(settings, robot)

    # Only now, so that a fault in the input is reported without waiting for torch.
    from legbical_torch.results.figures import write_plots
    from legbical_torch.results.metrics import table
    from legbical_torch.run.calibrate import Run, log_notes

    found = log_notes(logs)
    print(*found, sep="\n", flush=True)
    job = Run(settings, robot, logs)
    open_folder(folder, config)
    print(
        f"Calibrating {job.problem.parameters.count} values of {settings.estimator['name']} for {robot.name} "
        f"with {settings.optimizer['name']}, on the {job.backend} backend.",
        flush=True,
    )
    result = job.conclude(job.train(folder))
    metrics = result.metrics
    metrics["overrides"] = overrides
    result.save(folder)
    if settings.plots:
        write_plots(folder / "plots", result, planted)

    print(f"Trained on {metrics['steps']:,} steps in {metrics['train_seconds']:.1f} s; {metrics['stop_reason']}.")
    print(*result.notes[len(found) :], "\nOn the held-out test range:", table(metrics["test"]), sep="\n")
    names = "calibration.yaml, metrics.json, trajectory.csv, " + "plots/, " * settings.plots + "tensorboard/"
    print(f"\nResults are in {folder}: {names}")
    return metrics["val"]["after"]["velocity_rmse_mps"]
