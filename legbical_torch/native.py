"""Compile the sources in cuda/ on first use, into a cache that many jobs on unlike machines may share."""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
from pathlib import Path

from filelock import FileLock

from legbical_torch.conventions import GRAVITY
from legbical_torch.errors import LegbicalError
from legbical_torch.files import atomic, bundled, cache

_CPU_FLAGS = ["-std=gnu++17", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC", "-pthread", "-w"]
# Best first. Apple's clang has no OpenMP, and some compilers have no -march=native.
_CPU_EXTRAS: tuple[list[str], ...] = (["-march=native", "-fopenmp"], ["-march=native"], [])


class BuildError(LegbicalError):
    """The kernel cannot be had on this machine."""


def _defines(macros: dict[str, object]) -> list[str]:
    return [f"-DLB_{name.upper()}={value}" for name, value in (macros | {"gravity": GRAVITY}).items()]


def cpu_library(source: str, **macros: object) -> ctypes.CDLL:
    """One source of cuda/, compiled with `name=value` defined as LB_NAME."""
    compiler, flags = _find_compiler(), [*_CPU_FLAGS, *_defines(macros)]
    failure = None
    for extras in _CPU_EXTRAS:
        try:
            # The predefined macros name the compiler's version and every CPU feature that it may use.
            target = _run([*compiler, *extras, "-dM", "-E", "-x", "c++", os.devnull])
            return _cached([*compiler, *flags, *extras], source, "".join(sorted(target.splitlines())))
        except BuildError as error:
            failure = error
    raise BuildError(f"{failure} Install g++ 9 or clang++ 10 or later, or name a working compiler in CXX.")


def _find_compiler() -> list[str]:
    named = shlex.split(os.environ.get("CXX", ""))
    for command in [named] if named else [["g++"], ["clang++"], ["c++"]]:
        if shutil.which(command[0]):
            return command
    missing = f"CXX names {named[0]!r}, which was not found" if named else "none was found"
    raise BuildError(
        f"The fused kernel needs a C++ compiler, and {missing}. "
        "Install g++ (`apt install g++`) or clang++ (`xcode-select --install`)."
    )


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise BuildError(f"Cannot run {command[0]}: {error.strerror}.") from error
    if done.returncode != 0:
        lines = done.stderr.splitlines()
        cause = next((line for line in lines if "error" in line), lines[-1] if lines else f"status {done.returncode}")
        raise BuildError(f"{command[0]} could not build the fused kernel: {cause.strip()}.")
    return done.stdout


def _cached(command: list[str], source: str, target: str) -> ctypes.CDLL:
    folder = bundled("cuda")
    key = hashlib.sha256("\0".join([*command, source, target]).encode())
    for file in sorted(folder.iterdir()):
        if file.suffix in (".h", ".cpp", ".cu"):
            key.update(file.read_bytes())
    try:
        library = cache("kernels") / f"{key.hexdigest()[:24]}.so"
        if not _is_whole(library):
            with FileLock(library.with_suffix(".lock")):
                if not _is_whole(library):
                    _compile([*command, str(folder / source)], library)
        return ctypes.CDLL(str(library))
    except (OSError, LegbicalError) as error:
        raise BuildError(str(error).rstrip(".") + ".") from error


def _compile(command: list[str], library: Path) -> None:
    with atomic(library) as scratch:
        _run([*command, "-o", str(scratch)])
        with atomic(library.with_suffix(".sha256")) as digest:
            digest.write_bytes(hashlib.sha256(scratch.read_bytes()).digest())


def _is_whole(library: Path) -> bool:
    """Loading a damaged library can crash the process, so it is checked against its digest first."""
    try:
        return hashlib.sha256(library.read_bytes()).digest() == library.with_suffix(".sha256").read_bytes()
    except OSError:
        return False
