"""`metrics.json`."""

import json
from pathlib import Path
from typing import Any

from legbical_torch.errors import LegbicalError
from legbical_torch.files import check_format, write_text

FORMAT = 1


def write_metrics(metrics: dict[str, Any], folder: Path) -> None:
    write_text(folder / "metrics.json", json.dumps({"format": FORMAT} | metrics, indent=2, allow_nan=False) + "\n")


def read_metrics(folder: Path) -> dict[str, Any]:
    path = folder / "metrics.json"
    try:
        metrics = json.loads(path.read_bytes())
        found = metrics["format"]
    except OSError as error:
        raise LegbicalError(f"Cannot read {path}: {error.strerror}.") from error
    except (KeyError, TypeError, ValueError) as error:
        raise LegbicalError(f"{path} is damaged, or not a run's metrics.") from error
    check_format(path, found, FORMAT)
    return metrics
