"""A path in an override arrives as it was typed."""

import pytest

from legbical_torch.run.config import compose_config, typed
from legbical_torch.run.overrides import as_text
from legbical_torch.run.settings import Settings

PATHS = ["2026_12_20", "1.10", "1e3", "true", "007", "12", "läuft.csv", "log(1).csv", "v=1.csv", "it's", "a #b", "[a]"]


@pytest.mark.parametrize("path", PATHS)
def test_a_path_stays_text(path):
    settings = typed(compose_config([f"data.path={path}", f"out={path}"]), Settings)
    assert (settings.data.path, settings.out) == (path, path)


@pytest.mark.parametrize(
    "override",
    [
        "data.path=null",
        "data.path=a,b",
        "data.path=choice(a,b)",
        "out='a,b'",
        "out=${seed}/x",
        "seed=1_0",
        "-m",
        "~out",
    ],
)
def test_hydras_own_forms_are_left_alone(override):
    assert as_text([override]) == [override]


def test_a_sweep_is_quoted_value_by_value_unless_the_whole_exists(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert as_text(["data.path=1.10,b,ü"]) == ["data.path='1.10',b,'ü'"]
    (tmp_path / "a,b.csv").touch()
    assert compose_config(["data.path=a,b.csv"]).data.path == "a,b.csv"


@pytest.mark.parametrize("given", ["~/sweep", "'~/sweep'"])
def test_a_sweeps_folder_may_start_at_home(given, monkeypatch):
    monkeypatch.setenv("HOME", "/somewhere")
    assert compose_config([f"out={given}"]).out == "/somewhere/sweep"
