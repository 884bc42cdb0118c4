import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jdiff
from jdiff.cli.arguments import CATALOG

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
}


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in jdiff.__all__ if f"`{name}`" not in page] == []


def test_the_command_offers_the_whole_catalog():
    assert sorted(CATALOG) == jdiff.catalog.__all__


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_documented_examples_run(page, tmp_path):
    subprocess.run([sys.executable, "-c", "\n".join(EXAMPLES[page])], cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run_at_reduced_size(notebook, tmp_path):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    environment = os.environ | {"JDIFF_QUICK": "1", "MPLBACKEND": "agg"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
