"""The commands that start from data."""

import os
import zlib
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jdiff
from jdiff.cli import arguments as flags
from jdiff.cli import output
from jdiff.cli.console import BAD_INPUT, DONE, NOT_CONVERGED, complain, say, warn
from jdiff.errors import JdiffError
from jdiff.runtime.filenames import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jdiff.data.observations import Observations
    from jdiff.models.base import Model
    from jdiff.results.fit import Fit


def _read(arguments: Namespace, file: str, repeats: bool = False) -> "Observations":
    from jdiff.data.describe import describe

    options: dict[str, Any] = {"duplicates": "keep" if repeats else "error"} | flags.read_options(arguments)
    data = jdiff.read(file, **options)
    say("\n  ".join([file, *describe(data)]))
    warn(data.source.warnings)
    return data


def _stem(file: str) -> str:
    path = Path(file)
    return (Path(path.stem) if path.suffix.lower() in (".gz", ".zip") else path).stem.strip(".") or "series"


def _folder_names(files: list[str]) -> dict[str, str]:
    """Files of one name are told apart by their paths, so the order of the arguments does not matter."""
    stems = {file: _stem(file) for file in files}
    uses = Counter(stem.casefold() for stem in stems.values())
    return {
        file: stem
        if uses[stem.casefold()] == 1
        else f"{stem}-{zlib.crc32(os.fsencode(os.path.normpath(file))):08x}"
        for file, stem in stems.items()
    }


def _model(arguments: Namespace) -> "Model":
    from jdiff.cli.models import build_model, terms_of

    jdiff.enable_cache()
    terms = terms_of(arguments)
    options = flags.model_options(arguments) | ({"terms": terms} if terms else {})
    return build_model(arguments.model, options, len(arguments.value or [None]))


def _allows_repeats(arguments: Namespace, model: "Model") -> bool:
    """With error bars, it is left to the model to refuse several readings at one time."""
    return model.allows_repeats or bool(arguments.error and model.leaves_noise_open)


def inspect(arguments: Namespace) -> int:
    _read(arguments, arguments.file)
    return DONE


def fit(arguments: Namespace) -> int:
    if len(arguments.files) > 1:
        return _fit_many(arguments)
    model = _model(arguments)
    data = _read(arguments, arguments.files[0], _allows_repeats(arguments, model))
    folder = output.choose_folder(arguments.out, _stem(arguments.files[0]), arguments.overwrite)
    output.require_not_overwritten(arguments.files[0], folder)
    # What the data call for may be just what the search will add.
    suited, series = model.suited_to(data)
    warn(warnings := () if flags.searches(arguments) else suited.data_warnings(series))
    result = _resumable(arguments, folder, data, model)
    _complete_command(result, arguments, arguments.files[0])
    return _finish(result, folder, (*data.source.warnings, *warnings))


def _complete_command(fit: "Fit", arguments: Namespace, file: str) -> None:
    """Put the user's file and flags into the command that repeats a search, which knows only what it added."""
    from jdiff.results.selection import COMMAND

    if fit.selection is not None:
        added = fit.selection.attrs["command"].removeprefix(COMMAND)
        fit.selection.attrs["command"] = flags.repeated(arguments, file, fit.model.name) + added


def demo(arguments: Namespace) -> int:
    from jdiff.cli import demo

    folder = output.choose_folder(arguments.out, "demo", arguments.overwrite)
    say("Fitting 2,000 simulated steps of dV = (V - V^3) dt + dW / (1 + V^2).")
    jdiff.enable_cache()
    return _finish(
        _resumable(arguments, folder, demo.series(arguments.seed or 0), jdiff.SplineDiffusion()),
        folder,
        (),
        demo.draw_truth,
    )


def _resumable(arguments: Namespace, folder: Path, data: "Observations", model: "Model") -> "Fit":
    """A fit into a named folder keeps a checkpoint there until its results are written."""
    from jdiff.inference.checkpoint import ForeignCheckpoint

    output.import_early()
    path = None if arguments.out is None else folder / output.CHECKPOINT
    if path is not None and path.exists():
        say(f"Resuming from {path}")
    try:
        return jdiff.fit(data, model, checkpoint=path, **flags.fit_options(arguments))
    except ForeignCheckpoint:
        if path is None or not arguments.overwrite:
            raise
    path.unlink()
    return jdiff.fit(data, model, checkpoint=path, **flags.fit_options(arguments))


def _status(fit: "Fit") -> int:
    return DONE if fit.diagnostics.converged or fit.diagnostics.approximate else NOT_CONVERGED


def _say_misfits(fit: "Fit") -> None:
    if misfits := fit.diagnostics.misfits:
        say("", "What the model misses:", *(f"- {message}" for message in misfits), "")


def _finish(
    fit: "Fit", folder: Path, shown: tuple[str, ...], decorate: Callable[["Figure"], None] | None = None
) -> int:
    """`shown` holds the warnings that were printed before sampling."""
    from jdiff.results import selection
    from jdiff.terms import lists

    output.write(fit, folder, decorate)
    if fit.selection is not None:
        say("", *selection.in_words(fit.selection))
    table = fit.summary().to_string(float_format="{:.4g}".format)
    say("", table, "", *fit.diagnostics.notes, repr(fit)[6:-1])
    if fit._dynamics:
        say("", *fit._dynamics)
    if lists.effects(fit.model.terms):
        say("", *fit._stability, f"The effects are in {folder / output.EFFECTS}, and in the report.")
    if lists.latent(fit.model.terms):
        say("", *fit._findings, f"What is hidden behind each reading is in {folder / output.HIDDEN}.")
    _say_misfits(fit)
    say(f"Results are in {folder}; start with {folder / 'report.html'}")
    warn(message for message in fit.diagnostics.warnings if message not in shown)
    return _status(fit)


def _fit_many(arguments: Namespace) -> int:
    """Each file has its own folder. Finished ones are skipped, so the same command resumes."""
    model = _model(arguments)
    series = {}
    statuses = {DONE}
    root = output.writable(as_path(arguments.out or "jdiff-fits"))
    folders = {file: root / name for file, name in _folder_names(arguments.files).items()}

    def fail(file: str, error: Exception) -> None:
        complain(f"{file}: {error if isinstance(error, JdiffError) else repr(error)}")
        statuses.add(BAD_INPUT)

    def keep(file: str, result: "Fit | Exception") -> None:
        if isinstance(result, Exception):
            return fail(file, result)
        _complete_command(result, arguments, file)
        try:
            output.write(result, folders[file])
        except JdiffError as error:
            return fail(file, error)
        say(f"{file}: {repr(result)[6:-1]}; see {folders[file] / 'report.html'}")
        if result.selection is not None:
            say(f"  chosen: {result.selection.attrs['command']}")
        _say_misfits(result)
        warn(f"{file}: {message}" for message in result.diagnostics.warnings)
        statuses.add(_status(result))

    for file in folders:
        if not arguments.overwrite and (folders[file] / output.FILES[-1]).exists():
            say(
                f"{file}: skipped, since {folders[file]} holds earlier results. Add --overwrite to replace them."
            )
            if output.left_unconverged(folders[file]):
                warn([f"{file}: those results have not converged."])
                statuses.add(NOT_CONVERGED)
            continue
        try:
            output.require_not_overwritten(file, folders[file])
            series[file] = _read(arguments, file, _allows_repeats(arguments, model))
        except JdiffError as error:
            fail(file, error)
    results = jdiff.fit_many(series, model, on_result=keep, **flags.fit_options(arguments))
    if any(isinstance(result, InterruptedError) for result in results.values()):
        raise KeyboardInterrupt
    return BAD_INPUT if BAD_INPUT in statuses else max(statuses)
