"""Runs every `python` block of a page, and shows what it prints or draws.

The pages stay plain Markdown. This turns each that has such a block into a notebook for MyST-NB.
"""

import os
import re
from pathlib import Path

_TOOLS = Path(__file__).parent
_NOTEBOOK = """\
---
file_format: mystnb
kernelspec: {name: python3, display_name: Python 3, language: python}
---
```{code-cell} python
:tags: [remove-cell]
%matplotlib inline
import sys, warnings
import jdiff, samples
jdiff.enable_cache()
samples.write()
warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}", file=sys.stderr)
```
"""


def _as_notebook(app, name, source):
    if "\n```python\n" in source[0] and app.env.doc2path(name).suffix == ".md":
        cells = source[0].replace("\n```python\n", "\n```{code-cell} python\n")
        # A figure that ends a cell would be shown twice, unless a semicolon follows it.
        source[0] = _NOTEBOOK + re.sub(r"(\.plot\w*\(.*\))\n```", r"\1;\n```", cells)


def setup(app):
    # The pages' kernels import the sample files' maker, and the ranks of the calibration.
    os.environ["PYTHONPATH"] = os.pathsep.join(map(str, (_TOOLS.parent, _TOOLS.parents[1])))
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"
    os.environ.setdefault("JDIFF_CACHE", str(Path(app.outdir).parent / "compiled"))
    app.connect("source-read", _as_notebook)
    return {"parallel_read_safe": True}
