"""From a path to logs: the one place that chooses a reader."""

from collections import Counter
from collections.abc import Callable, Container
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from legbical_torch.errors import LegbicalError
from legbical_torch.logs.columns import Columns
from legbical_torch.logs.delimited import read_delimited
from legbical_torch.logs.log import Log
from legbical_torch.logs.npz import read_npz
from legbical_torch.logs.stride import read_stride
from legbical_torch.logs.table import table_to_log

if TYPE_CHECKING:
    from legbical_torch.robot import Robot

READERS: dict[str, Callable[[Path], Columns]] = {".csv": read_delimited, ".tsv": read_delimited, ".npz": read_npz}


def load_log(path: str | Path, robot: "Robot", recording: str = "fast") -> Log:
    """Read one plain table, or a `recording` of the STRIDE file, with its joints and feet in the robot's order."""
    path = Path(path).expanduser()
    try:
        if not path.exists():
            raise LegbicalError("There is no such file or folder.")
        if path.is_dir():
            raise LegbicalError("This is a folder; expected one log.")
        if path.suffix.lower() == ".mat":
            return read_stride(path, robot, recording)
        # In a folder a .txt file is more likely a note, so it is read only when it is named.
        reader = (READERS | {".txt": read_delimited}).get(path.suffix.lower())
        if reader is None:
            raise LegbicalError(f"Expected a plain table whose name ends in {', '.join(READERS)} or .txt.")
        return table_to_log(reader(path), robot, path.stem)
    except OSError as error:
        raise LegbicalError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (LegbicalError, UnicodeError) as error:
        raise LegbicalError(f"{path}: {error}") from error


def load_logs(path: str | Path, robot: "Robot", recording: str = "fast") -> list[Log]:
    """Read one plain table, or all those in a folder in the order of their names."""
    path = Path(path).expanduser()
    try:
        if not path.is_dir():
            return [load_log(path, robot, recording)]
        # Beside tables, a MAT file is more likely what they were converted from.
        files = _files(path, READERS) or _files(path, [".mat"])
    except OSError as error:
        raise LegbicalError(f"Cannot read {path}: {error.strerror or error}.") from error
    if not files:
        raise LegbicalError(f"The folder {path} holds no log: no file's name ends in {', '.join(READERS)}.")
    names = [file.stem for file in files]
    if max(Counter(names).values()) > 1:
        names = [file.name for file in files]
    return [replace(load_log(file, robot, recording), name=name) for file, name in zip(files, names, strict=True)]


def _files(folder: Path, suffixes: Container[str]) -> list[Path]:
    named = (file for file in folder.iterdir() if file.suffix.lower() in suffixes)
    return sorted(file for file in named if not file.name.startswith((".", "~$")) and not file.is_dir())
