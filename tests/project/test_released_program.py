import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_program_that_follows_the_manual_still_runs(tmp_path):
    subprocess.run(
        [sys.executable, Path(__file__).parents[1] / "released_program.py"], cwd=tmp_path, check=True
    )
