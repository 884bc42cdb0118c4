import os
import subprocess

import pytest

from benchmarks import timing


def test_a_function_runs_in_a_fresh_process():
    cost, found = timing.in_fresh_process(os.getenv, "MARK", MARK="child")
    assert found == "child"
    assert cost.seconds > 0 and cost.gigabytes > 0


def test_only_an_allowed_exit_status_passes():
    assert timing.run_python("-c", "raise SystemExit(3)", allowed=(0, 3)).status == 3
    with pytest.raises(subprocess.CalledProcessError):
        timing.run_python("-c", "raise SystemExit(3)")


def test_a_row_holds_its_own_unit(monkeypatch):
    monkeypatch.setattr(timing, "unit_of_time", iter([10.0, 20.0]).__next__)
    monkeypatch.setattr(timing, "fit_command", lambda _, *flags, out: {"seconds": 40.0, "flags": flags})
    first, second = (timing.fit_in_units("series.csv", limit=3) for _ in range(2))
    assert (first["unit"], first["time"], first["flags"]) == (10, 4, ("--time-limit", "30"))
    assert (second["unit"], second["time"], second["flags"]) == (20, 2, ("--time-limit", "60"))
