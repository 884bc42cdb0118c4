from pathlib import Path

import pytest

from tests import compiling


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_program_that_follows_the_manual_still_runs(tmp_path):
    program = str(Path(__file__).parents[1] / "released_program.py")
    compiling.run(f"import runpy; runpy.run_path({program!r}, run_name='__main__')", tmp_path)
