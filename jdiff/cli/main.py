"""The entry point. Heavy imports wait inside the commands, so that `inspect` and `--help` are quick."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jdiff
from jdiff.cli import arguments as flags
from jdiff.errors import JdiffError, JdiffWarning

if TYPE_CHECKING:
    from jdiff.data.observations import Observations
    from jdiff.results.fit import Fit

DONE, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = flags.parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            # The commands print these themselves, without a source line.
            warnings.simplefilter("ignore", JdiffWarning)
            return {"fit": _fit, "inspect": _inspect, "demo": _demo}[arguments.command](arguments)
    except JdiffError as error:
        print(f"jdiff: {_printable(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        resumable = getattr(arguments, "out", None) is not None
        print("jdiff: interrupted." + " The same command goes on from here." * resumable, file=sys.stderr)
        return INTERRUPTED


def _printable(text: str) -> str:
    """Names from a file must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        print(f"Warning: {_printable(message)}", file=sys.stderr)


def _read(arguments: argparse.Namespace, **defaults: Any) -> "Observations":
    from jdiff.data.describe import describe

    data = jdiff.read(arguments.file, **defaults | flags.read_options(arguments))
    print(_printable("\n  ".join([arguments.file, *describe(data)])), flush=True)
    _warn(data.source.warnings)
    return data


def _inspect(arguments: argparse.Namespace) -> int:
    _read(arguments)
    return DONE


def _fit(arguments: argparse.Namespace) -> int:
    from jdiff.cli import output

    allows_repeats = arguments.model == "stick-breaking" or arguments.noise is not None
    data = _read(arguments, duplicates="keep" if allows_repeats else "error")
    folder = output.choose_folder(arguments.out, Path(arguments.file).name.split(".")[0], arguments.overwrite)
    from jdiff.cli.models import build_model

    fit = _resumable(arguments, folder, data, build_model(arguments.model, flags.model_options(arguments)))
    output.write(fit, folder)
    return _conclude(fit, folder)


def _resumable(arguments: argparse.Namespace, folder: Path, data: "Observations", model: Any) -> "Fit":
    """A fit into a named folder keeps a checkpoint there until its results are written."""
    from jdiff.cli.output import CHECKPOINT
    from jdiff.inference.checkpoint import ForeignCheckpoint

    path = None if arguments.out is None else folder / CHECKPOINT
    if path is not None and path.exists():
        print(f"Resuming from {path}", flush=True)
    try:
        return jdiff.fit(data, model, checkpoint=path, **flags.fit_options(arguments))
    except ForeignCheckpoint:
        if path is None or not arguments.overwrite:
            raise
    path.unlink()
    return jdiff.fit(data, model, checkpoint=path, **flags.fit_options(arguments))


def _demo(arguments: argparse.Namespace) -> int:
    from jdiff.cli import demo, output

    folder = output.choose_folder(arguments.out, "demo", arguments.overwrite)
    print("Fitting 2,000 simulated steps of dV = (V - V^3) dt + dW / (1 + V^2).", flush=True)
    fit = _resumable(arguments, folder, demo.series(arguments.seed or 0), None)
    output.write(fit, folder, demo.draw_truth)
    return _conclude(fit, folder)


def _conclude(fit: "Fit", folder: Path) -> int:
    checks = fit.diagnostics
    table = fit.summary().to_string(float_format="{:.4g}".format)
    print(_printable("\n".join(["", table, "", *checks.notes, repr(fit)[6:-1]])))
    print(f"Results are in {folder}; start with {folder / 'fit.png'}", flush=True)
    _warn([message for message in checks.warnings if message not in fit.data.source.warnings])
    return DONE if checks.converged else NOT_CONVERGED
