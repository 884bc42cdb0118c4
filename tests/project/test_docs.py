import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jdiff
from docs import samples
from jdiff.cli.arguments import CATALOG
from jdiff.cli.main import main
from tests import compiling

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


COMMANDS = [
    line
    for page in ["README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    for line in "".join(blocks(page, "sh")).splitlines()
    if line.startswith("jdiff ")
]


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [*MODULES, *(name.rpartition(".")[2] for name in PUBLIC if not name.startswith("catalog."))]
    assert [name for name in names if f"`{name}`" not in page] == []


PUBLIC = {name: getattr(jdiff, name) for name in jdiff.__all__}
MODULES = {name: PUBLIC.pop(name) for name in ("catalog", "densities", "distributions", "kernels", "terms")}
PUBLIC |= {
    f"{home}.{name}": getattr(module, name) for home, module in MODULES.items() for name in module.__all__
}
# It changes the process for good, so it runs last.
PUBLIC["enable_cache"] = PUBLIC.pop("enable_cache")


def test_every_public_name_has_an_example_and_explains_its_arguments():
    assert [name for name, item in PUBLIC.items() if ">>>" not in item.__doc__] == []
    for name, item in PUBLIC.items():
        if inspect.isfunction(item):
            unexplained = [
                a for a in inspect.signature(item).parameters if not re.search(rf"\b{a}\b", item.__doc__)
            ]
            assert not unexplained, name


@pytest.mark.slow
def test_the_docstrings_examples_run(tmp_path):
    """In a process of their own, after the lines with which docs/api.md prepares for them."""
    script = f"""{blocks("docs/api.md", "python")[0]}
import doctest, functools, sys, warnings
warnings.simplefilter("ignore", jdiff.JdiffWarning)
runner = doctest.DocTestRunner()
for name in {list(PUBLIC)}:
    text = functools.reduce(getattr, name.split("."), jdiff).__doc__
    runner.run(doctest.DocTestParser().get_doctest(text, dict(globals()), name, None, 0))
sys.exit(runner.failures > 0 or runner.tries < {len(PUBLIC)})
"""
    compiling.run(script, tmp_path)


def test_the_command_offers_the_whole_catalog():
    assert sorted(CATALOG) == jdiff.catalog.__all__


@pytest.mark.slow
def test_the_readmes_example_runs(tmp_path):
    """`make docs` runs those of the manual."""
    samples.write(tmp_path)
    program = "\n".join(blocks("README.md", "python"))
    said = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, check=True, capture_output=True, text=True
    )
    assert "volatility" in said.stdout and "JdiffWarning" not in said.stderr
    assert "converged" in (tmp_path / "report.html").read_text(encoding="utf-8").lower()


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_the_documented_commands_run(command, tmp_path, monkeypatch, capsys):
    samples.write(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(command, comments=True)[1:]) == 0
    if command.startswith("jdiff inspect"):
        assert f"{len(pd.read_csv('series.csv')):,} " in capsys.readouterr().out
    else:
        (folder,) = tmp_path.glob("jdiff-*")
        fit, curves = jdiff.load(folder / "fit.nc"), pd.read_csv(folder / "curves.csv")
        assert fit.diagnostics.converged and len(fit.data) == len(pd.read_csv(command.split()[2]))
        np.testing.assert_allclose(curves["volatility_mean"], fit.curves()["volatility_mean"], rtol=1e-4)
