import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from legbical_torch import native
from legbical_torch.filters import InEKF
from legbical_torch.filters.backend import choose_backend
from legbical_torch.filters.kernel import load_kernel
from legbical_torch.filters.probe import random_problem


@pytest.fixture
def no_compiler(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    load_kernel.cache_clear(), choose_backend.cache_clear()
    yield
    load_kernel.cache_clear(), choose_backend.cache_clear()


def test_without_a_compiler_auto_warns_once_and_uses_torch(no_compiler):
    problem = random_problem(InEKF, 2, 4, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [InEKF("auto")(*problem)[0].velocity for _ in range(2)]
    assert ["Using backend=torch" in str(warning.message) for warning in caught] == [True]
    assert torch.equal(found[1], InEKF("torch")(*problem)[0].velocity)


def test_without_a_compiler_fused_says_what_to_install(no_compiler):
    with pytest.raises(native.BuildError, match=r"apt install g\+\+"):
        InEKF("fused")(*random_problem(InEKF, 2, 4, 2))


def build():
    return native.cpu_library("rows.cpp", operation="PoseLoss", number="double")


def test_a_failing_compiler_is_reported(monkeypatch):
    monkeypatch.setenv("CXX", "false")
    with pytest.raises(native.BuildError, match="false could not build"):
        build()


def test_racing_builds_share_one_library_and_a_damaged_one_is_rebuilt(monkeypatch, tmp_path):
    monkeypatch.setenv("LEGBICAL_CACHE", str(tmp_path / "first"))
    with ThreadPoolExecutor(3) as pool:
        assert all(job.result().legbical_forward for job in [pool.submit(build) for _ in range(3)])
    (whole,) = (tmp_path / "first").rglob("*.so")

    shutil.copytree(tmp_path / "first", tmp_path / "second")  # the first is mapped into this process
    monkeypatch.setenv("LEGBICAL_CACHE", str(tmp_path / "second"))
    (damaged,) = (tmp_path / "second").rglob("*.so")
    damaged.write_bytes(whole.read_bytes()[:2000])
    assert build().legbical_forward
    assert damaged.stat().st_size == whole.stat().st_size
