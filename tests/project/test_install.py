"""An installed copy works with no checkout in sight."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
COMMAND = """
import sys
import jdiff.cli.main as command
assert command.__file__.startswith(sys.argv[1])
sys.exit(command.main(sys.argv[2:]))
"""


@pytest.mark.parametrize("form", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_an_installed_copy_chooses_terms_for_a_real_series(form, data_folder, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jdiff", source / "jdiff", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if form == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
        package = next(tmp_path.glob("*.whl"))
    else:
        for words in ("init -q", "add .", "-c user.name=test -c user.email=test@example.org commit -qm copy"):
            subprocess.run(["git", *words.split()], cwd=source, check=True)
        package = f"git+{source.as_uri()}"
    subprocess.run([*pip, "install", "--no-deps", "--target", site, package], check=True)
    words = ["fit", data_folder / "series/path_bermuda.csv", "--auto", "--out", "out"]
    subprocess.run([sys.executable, "-c", COMMAND, site, *words], cwd=site, check=True)
    assert json.loads((site / "out/summary.json").read_text())["converged"]
    assert (site / "out/fit.png").exists() and (site / "out/report.html").exists()
