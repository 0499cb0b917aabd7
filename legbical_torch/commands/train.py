"""`legbical train`."""

from pathlib import Path

from omegaconf import DictConfig

from legbical_torch.run.config import typed
from legbical_torch.run.dataset import align, make_robot, read_logs
from legbical_torch.run.folder import check_folder, open_folder
from legbical_torch.run.settings import Settings


def run(config: DictConfig) -> float | None:
    """Returns the validation error, for Hydra's sweepers."""
    settings = typed(config, Settings)
    folder = Path(settings.out).expanduser()
    check_folder(folder, config)
    robot = make_robot(settings.robot)
    logs = align(read_logs(settings.data, robot), settings.data, robot)

    # Only now, so that a fault in the input is reported without waiting for torch.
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
    result.save(folder)

    metrics = result.metrics
    print(f"Trained on {metrics['steps']:,} steps in {metrics['train_seconds']:.1f} s; {metrics['stop_reason']}.")
    print(*result.notes[len(found) :], "\nOn the held-out test range:", table(metrics["test"]), sep="\n")
    print(f"\nResults are in {folder}: calibration.yaml, metrics.json, trajectory.csv and tensorboard/.")
    return metrics["val"]["after"]["velocity_rmse_mps"]
