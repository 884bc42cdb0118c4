"""The annotations are real enough to catch a wrong argument."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
from jdiff.inference.marginal import MarginalHmc
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Phase
from jdiff.likelihoods.filter import observation
from jdiff.likelihoods.filter.filtering import Filter
from jdiff.likelihoods.filter.records import Belief, FilterState, Row
from jdiff.numerics.arrays import Array
from jdiff.posterior.approximation import WhitenedProblem

def in_the_filter(own: Filter, state: FilterState, belief: Belief, row: Row, x: Array) -> None:
    own.step(state, row)
    own.step(state, belief)  # wrong
    row._replace(dt=x)
    row._replace(dt=[1.0])  # wrong
    observation.predictive_density(x, x)
    observation.predictive_density(x, belief)  # wrong

def in_a_kernel(own: MarginalHmc, key: Array, problem: WhitenedProblem, state: hmc.State, phase: Phase) -> None:
    own.step(key, problem, state, phase)
    own.step(0, problem, state, phase)  # wrong
    own.step(key, problem, state.position, phase)  # wrong
"""


@pytest.mark.long
def test_mypy_rejects_wrong_arguments_to_the_filter_and_to_a_kernel(tmp_path):
    (tmp_path / "wrong.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", tmp_path / "wrong.py"]
    said = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True).stdout
    wrong = [number for number, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")]
    assert sorted(map(int, re.findall(r"wrong\.py:(\d+): error", said))) == wrong, said
