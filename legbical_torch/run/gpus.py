"""Share a machine's GPUs among the jobs of a sweep, which finish in no set order."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from filelock import FileLock, Timeout

from legbical_torch.errors import LegbicalError
from legbical_torch.files import cache

_POLL_S = 0.5


def _locks(visible: int) -> list[FileLock]:
    """Named as the machine names its GPUs, so that sweeps with unlike CUDA_VISIBLE_DEVICES agree."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [name.strip().replace("/", "_") for name in listed.split(",")] if listed else map(str, range(visible))
    # Nodes share a home, and Slurm may number each allocation's GPUs from 0.
    place = f"{socket.gethostname()}-{os.environ.get('SLURM_JOB_ID', 'own')}"
    return [FileLock(cache("gpus") / f"{place}-{name}.lock") for name in list(names)[:visible]]


@contextmanager
def claim(wanted: int, visible: int) -> Iterator[list[int]]:
    """Wait for `wanted` free GPUs among the `visible` that torch counts, and yield torch's indices of them.

    A lock ends with its process, so a job that is killed frees its GPUs.
    """
    if wanted > visible:
        raise LegbicalError(f"trainer.accelerator=cuda needs {wanted} GPU(s), and torch finds {visible}.")
    locks = _locks(visible)
    while True:
        with ExitStack() as held:  # all or none: jobs that each kept a part would wait for one another
            taken: list[int] = []
            for index, lock in enumerate(locks):
                with suppress(Timeout):
                    held.enter_context(lock.acquire(timeout=0))
                    taken.append(index)
                if len(taken) == wanted:
                    yield taken
                    return
        time.sleep(_POLL_S)
