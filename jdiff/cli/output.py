"""The folder of results."""

import itertools
import json
import math
import os
import re
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING

from jdiff.errors import DataError
from jdiff.results.files import discard_scratch, is_same_file, replacing
from jdiff.runtime.filenames import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jdiff.results.fit import Fit

EFFECTS = "effects.csv"
HIDDEN = "hidden.csv"
FILES = ("fit.nc", "curves.csv", EFFECTS, HIDDEN, "summary.json", "fit.png", "report.html")
CHECKPOINT = "checkpoint.npz"


def choose_folder(given: str | None, name: str, overwrite: bool) -> Path:
    """A folder that can be written to, and in which nothing is lost unasked. It is not made yet."""

    def is_free(folder: Path) -> bool:
        is_unfinished = given is not None and os.path.exists(folder / CHECKPOINT)
        return overwrite or is_unfinished or not any(os.path.exists(folder / file) for file in FILES)

    numbered = (Path(f"jdiff-{name}" + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
    folder = writable(next(filter(is_free, numbered)) if given is None else as_path(given or "."))
    if not is_free(folder):
        raise DataError(f"{folder} holds earlier results. Choose another --out, or add --overwrite.")
    return folder


def require_not_overwritten(file: str, folder: Path) -> None:
    """Refuse a data file that the results would replace."""
    if any(is_same_file(as_path(file), folder / name) for name in FILES):
        raise DataError(f"The results would replace the data file {file}. Choose another --out.")


def writable(folder: Path) -> Path:
    try:
        tempfile.TemporaryFile(
            dir=next(p for p in (folder, *folder.absolute().parents) if p.exists())
        ).close()
    except OSError as error:
        raise DataError(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from None
    return folder


def import_early() -> None:
    """Load the slow libraries that `write` needs on a spare core, while the fit compiles."""

    def load() -> None:
        for name in (
            "h5netcdf",
            "jinja2",
            "matplotlib.figure",
            "matplotlib.backends.backend_agg",
            "PIL.PngImagePlugin",
        ):
            import_module(name)

    Thread(target=load).start()


def write(fit: "Fit", folder: Path, decorate: Callable[["Figure"], None] | None = None) -> None:
    """The fit itself goes first, since everything else can be made from it."""
    from jdiff.results import hidden, selection
    from jdiff.results.storage import to_json
    from jdiff.terms import lists

    fit.save(folder / "fit.nc")
    with replacing(folder / "curves.csv") as path:
        fit.curves().to_csv(path, index=False)
    for name, header, table in (
        (EFFECTS, rb"term,on,at,mean,low,high\s", fit.effects() if lists.effects(fit.model.terms) else None),
        (
            HIDDEN,
            rb"time,(value(_\d+)?,)+(group,)?((state|factor|force)_mean|(jump|outlier)_probability)",
            fit._hidden and hidden.table(fit._hidden, fit.data),
        ),
    ):
        if table is not None:
            with replacing(folder / name) as path:
                table.map(as_text).to_csv(path, index=False)
        elif _is_earlier_table(folder / name, header):
            (folder / name).unlink(missing_ok=True)
    summary = {
        **asdict(fit.diagnostics),
        "model": fit.model.name,
        "method": fit.method,
        "seed": fit.seed,
        "chains": fit.posterior.sizes["chain"],
        "draws": fit.posterior.sizes["draw"],
        "observations": len(fit.data),
        "time_unit": fit.data.time_unit,
        "summary": fit.summary().to_dict("index"),
    }
    if fit.selection is not None:
        summary["selection"] = selection.written(fit.selection)
    with replacing(folder / "summary.json") as path:
        path.write_text(to_json(_without_nan(summary), indent=2) + "\n")
    figure = fit.plot()
    if decorate is not None:
        decorate(figure)
    # Left to itself, saving would draw the figure once more to lay it out.
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    figure.set_layout_engine(None)
    with replacing(folder / "fit.png") as path:
        figure.savefig(path, dpi=120, pil_kwargs={"compress_level": 3})
    fit.report(folder / "report.html")
    for name in (*FILES, CHECKPOINT):
        discard_scratch(folder / name)
    # The same command with more time goes on from the checkpoint.
    if not fit.diagnostics.timed_out:
        (folder / CHECKPOINT).unlink(missing_ok=True)


def as_text(cell: object) -> object:
    """A cell for a CSV file. A label that a spreadsheet would take for a formula gets a quotation mark in front."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def left_unconverged(folder: Path) -> bool:
    """Whether the summary that an earlier run wrote there says so."""
    try:
        summary = json.loads((folder / "summary.json").read_text())
        return not (summary["converged"] or summary["approximate"])
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _is_earlier_table(path: Path, header: bytes) -> bool:
    """Whether this has the `header` of an earlier fit's table, which would be taken for the new one's."""
    try:
        with path.open("rb") as file:
            return re.match(header, file.readline(200)) is not None
    except OSError:
        return False


def _without_nan(value: object) -> object:
    """JSON has null, but neither NaN nor infinity."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
