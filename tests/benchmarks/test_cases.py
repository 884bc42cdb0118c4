"""Every benchmark's declaration, with no fits."""

import inspect
import json
import pkgutil
import re
from importlib import import_module

import pandas as pd
import pytest

import benchmarks
from benchmarks import page, timing
from benchmarks.calibration import study

MODULES = {
    own.name: import_module(f"benchmarks.{own.name}") for own in pkgutil.iter_modules(benchmarks.__path__)
}
DECLARED = {
    own.name: (name, own) for name, module in MODULES.items() for own in getattr(module, "BENCHMARKS", [])
}


def test_the_page_has_a_table_for_each_benchmark_and_no_other():
    assert sorted(page.marks()) == sorted(DECLARED)


@pytest.mark.parametrize("name", DECLARED)
def test_a_benchmark_lists_its_cases(name, tmp_path, monkeypatch, capsys):
    (tmp_path / "series").mkdir()
    (tmp_path / "series/vix.csv").touch()
    monkeypatch.setenv("JDIFF_DATA", str(tmp_path))
    monkeypatch.setattr("sys.argv", ["benchmark", *name.split()[1:], "--list"])
    module, benchmark = DECLARED[name]
    assert name.split()[0] == module
    with pytest.raises(SystemExit, match="0"):
        page.main(module)
    cases = benchmark.listed()
    assert len(set(capsys.readouterr().out.splitlines())) == len(cases) > 0
    assert json.loads(json.dumps(cases)) == cases
    for case in cases:
        inspect.signature(benchmark.measure).bind(**case)


def test_only_the_harness_has_clocks_and_child_processes():
    pattern = re.compile(r"^\s*(import|from) (time|timeit|subprocess)\b", re.M)
    files = (timing.ROOT / "benchmarks").rglob("*.py")
    assert [file.name for file in files if pattern.search(file.read_text(encoding="utf-8"))] == ["timing.py"]


def test_only_a_whole_case_of_the_calibration_replaces_its_ranks(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "CASES", dict.fromkeys(["whole", "begun"], study.Case("prior", 2, None)))
    monkeypatch.setattr(study, "file_of", lambda name: tmp_path / name)
    (tmp_path / "begun").write_text("rate\n10\n30\n")
    rows = pd.DataFrame(
        {"name": ["whole", "whole", "begun"], "ranks": [{"rate": 5}, {"rate": 25}, {"rate": 7}]}
    )
    assert "ranks of 1 of these cases are from earlier runs" in study.table(rows).text
    assert {name: list(ranks["rate"]) for name, ranks in study.kept().items()} == {
        "whole": [5, 25],
        "begun": [10, 30],
    }
