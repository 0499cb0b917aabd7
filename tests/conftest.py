import atexit
import gc
import subprocess
import sys

import pytest
from support import ROOT, SHARED

gc.set_threshold(*gc.get_threshold()[:2], 1000)  # as the command does
atexit.register(gc.freeze)


@pytest.fixture(scope="session")
def hardware_table(tmp_path_factory):
    """The plain table of a real log, by its name."""
    if not SHARED.is_dir():
        pytest.skip("the real logs in ../shared are absent")
    folder = tmp_path_factory.mktemp("hardware")

    def table(name):
        path = folder / f"{name}.csv"
        if not path.exists():
            subprocess.run([sys.executable, SHARED / "tools" / "tables.py", name, path], check=True, cwd=ROOT)
        return path

    return table
