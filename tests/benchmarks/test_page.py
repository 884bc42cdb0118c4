"""Keeping rows, resuming, and writing the page, with a benchmark that measures nothing real."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import page
from benchmarks.page import Benchmark, Table, grid, markdown

BEFORE = "# Title\n\n<!-- bench: toy squares -->\nNot measured.\n<!-- end -->\n"
AFTER = "\nProse.\n\n<!-- study: toy -->\nAnother table.\n<!-- end -->\n"
WHOLE = (
    "| n | square |\n|---|---|\n| 1 | 1 |\n| 2 | 4 |\n| 12 | 144 |\n\nFrom `python -m benchmarks.toy squares`"
)


def table(rows):
    return Table(markdown(rows, {"n": "{n}", "square": "{square}"}))


class Toy:
    def __init__(self):
        self.errors = {}
        self.benchmark = Benchmark("toy squares", grid(n=[1, 2, 12]), self.measure, table)

    def measure(self, n):
        self.measured.append(n)
        if n in self.errors:
            raise self.errors.pop(n)
        return {"square": np.int64(n * n)}

    def run(self, *arguments, status=0, **changes):
        """Returns the cases that it measured."""
        self.measured = []
        assert page.command([replace(self.benchmark, **changes)], arguments) == status
        return self.measured


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PAGE", tmp_path / "measurements.md")
    monkeypatch.setattr(page, "ROWS", tmp_path / "rows")
    monkeypatch.setattr(page, "SOURCES", [tmp_path])
    page.PAGE.write_text(BEFORE + AFTER)
    return Toy()


def test_only_the_benchmarks_own_table_is_rewritten(toy):
    assert toy.run() == [1, 2, 12]
    filled = BEFORE.replace("Not measured.", f"{WHOLE} ({page.hardware()}).")
    assert page.PAGE.read_text() == filled + AFTER
    assert toy.run() == []
    assert page.PAGE.read_text() == filled + AFTER


def test_an_interrupted_run_resumes(toy):
    toy.errors[2] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        toy.run()
    assert page.PAGE.read_text() == BEFORE + AFTER
    assert toy.run() == [2, 12]
    assert WHOLE in page.PAGE.read_text()


def test_a_case_that_fails_is_tried_again_and_costs_no_other(toy):
    toy.errors[1] = ValueError()
    assert toy.run(status=1) == [1, 2, 12]
    assert page.PAGE.read_text() == BEFORE + AFTER
    assert toy.run() == [1]
    assert WHOLE in page.PAGE.read_text()


@pytest.mark.parametrize("lost", [1, 20])
def test_a_torn_last_line_loses_only_its_own_case(toy, lost):
    toy.run()
    (file,) = page.ROWS.iterdir()
    file.write_bytes(file.read_bytes()[:-lost])
    assert toy.run() == [12]
    assert toy.run() == []


def test_rows_from_other_source_are_not_used(toy, tmp_path, capsys):
    toy.run("--only", "1", "2")
    (tmp_path / "source.py").write_text("changed = True")
    assert toy.run("--only", "12") == [12]
    assert "not using the rows of 2 cases" in capsys.readouterr().err
    assert page.PAGE.read_text() == BEFORE + AFTER
    (tmp_path / "source.py").unlink()
    assert toy.run() == [12]


def test_rows_from_other_hardware_or_arguments_are_not_used(toy, monkeypatch):
    toy.run()
    assert toy.run(cases=grid(n=[2, 3])) == [3]
    assert "| 1 | 1 |" not in page.PAGE.read_text()
    monkeypatch.setattr(page, "hardware", lambda: "another machine")
    assert toy.run() == [1, 2, 12]


def test_a_row_is_not_kept_if_the_source_changed_under_it(toy, tmp_path):
    with pytest.raises(SystemExit, match="source changed"):
        toy.run(measure=lambda n: {"square": (tmp_path / "source.py").write_text("changed = True")})
    assert not page.ROWS.exists()


def test_a_fresh_run_withdraws_the_chosen_rows_before_it_starts(toy):
    toy.run()
    assert toy.run("--fresh", "--only", "n=2") == [2]
    toy.errors[2] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        toy.run("--fresh")
    assert toy.run() == [2, 12]


def test_a_partial_table_is_written_only_on_request_and_says_so(toy):
    assert toy.run("--only", "2") == [2]
    assert page.PAGE.read_text() == BEFORE + AFTER
    assert toy.run("--table", "--partial") == []
    assert "| 2 | 4 |\n\nFrom 1 of the 3 cases of `python" in page.PAGE.read_text()


def test_a_missed_target_is_written_and_sets_the_exit_status(toy):
    toy.run(status=1, table=lambda rows: table(rows)._replace(is_met=False))
    assert WHOLE in page.PAGE.read_text()


@pytest.mark.parametrize("arguments", [["cubes"], ["--only", "7"], ["--fresh", "--table"]])
def test_a_mistaken_command_is_refused(toy, arguments):
    with pytest.raises(SystemExit, match="2"):
        toy.run(*arguments)


def test_parallel_cases_are_measured_elsewhere_and_shown_in_order(toy, monkeypatch):
    monkeypatch.setenv("JDIFF_CACHE", "")
    parent = os.getpid()
    toy.run(measure=lambda n: [{"square": n * n * (os.getpid() != parent)}], is_parallel=True)
    assert WHOLE in page.PAGE.read_text()


def test_cells_show_booleans_as_words_and_missing_values_as_blanks():
    rows = pd.DataFrame([{"good": True, "x": 1.25}, {"good": False, "x": None}])
    text = markdown(rows, {"good": "{good}", "share": "{good:.0%}", "x": "{x:.2f} s"})
    assert text.splitlines()[2:] == ["| yes | 100% | 1.25 s |", "| no | 0% | |"]


def test_a_failed_score_is_not_averaged_away():
    found = page.means(pd.DataFrame({"kind": list("bbaa"), "x": [1, 2, 3, np.nan]}), "kind")
    np.testing.assert_array_equal(found["x"], [1.5, np.nan])
