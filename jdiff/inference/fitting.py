"""`fit`: prepare, sample until converged, check, and start again if the check says so."""

import math
import numbers
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jdiff._version import __version__
from jdiff.data import containers, time_arguments
from jdiff.data.observations import Observations
from jdiff.errors import DataError, JdiffWarning, ModelError
from jdiff.inference.chains import CHUNK, Chains, compile_ahead, has_idle_core
from jdiff.inference.checkpoint import Checkpoint, ForeignCheckpoint
from jdiff.inference.progress import Progress
from jdiff.inference.samplers import sampler_for
from jdiff.kernels.protocol import Draw
from jdiff.models import registry
from jdiff.models.base import Model
from jdiff.posterior.draws import labelled
from jdiff.posterior.sampler import Review, Sampler
from jdiff.results import diagnostics
from jdiff.results.fit import Fit
from jdiff.results.loading import assembled
from jdiff.results.storage import to_json
from jdiff.runtime import watch
from jdiff.runtime.filenames import FilePath
from jdiff.runtime.precision import float64
from jdiff.runtime.process import one_blas_thread
from jdiff.terms import lists

if TYPE_CHECKING:
    from jdiff.inference.selection.search import Choice

_FIRST_DRAWS = 1000
"""Over all chains, before convergence is first looked at."""
_SEARCH_SHARE = 0.4
"""Of a time limit, that the search for terms may take."""


@dataclass(frozen=True)
class Options:
    method: str
    chains: int
    warmup: int | None
    draws: int | None
    seed: int
    time_limit: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 0), ("draws", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is None and name in ("warmup", "draws"):
                continue
            if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
                raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        if self.time_limit is not None and self.time_limit != math.inf:
            try:
                object.__setattr__(
                    self, "time_limit", time_arguments.length(self.time_limit, "time_limit")[0]
                )
            except DataError:
                raise ModelError(
                    "time_limit must be a positive number of seconds, a duration such as '5min', or None, not "
                    f"{self.time_limit!r}."
                ) from None


_PILOT_FIT = Options("laplace", 1, None, 100, 0)


def fit(
    data: Any,
    model: Model | None = None,
    *,
    method: str | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    time_limit: Any = None,
) -> Fit:
    """Sample the posterior of a diffusion model, in float64 whatever JAX's global setting.

    Args:
        data: `Observations`, a pandas Series or an xarray DataArray with its times, a data frame, or the
            path of a file.
        model: by default `SplineDiffusion()`, or `VectorDiffusion()` if the values have several columns. With
            `terms="auto"` its further terms are chosen first, and the result's `model` and `selection` say which.
        method: one of `model.methods`, by default the first, or with `terms="auto"` one that suits the winner.
        chains: the number of independent chains.
        warmup: iterations of tuning per chain, which are discarded. Each method has its own default.
        draws: draws per chain. By default, sampling goes on until every reported quantity has a bulk ESS of
            400 and an R-hat of at most 1.01, or until the method's cap on draws and on work.
        seed: the same seed gives the same draws on the same machine and versions.
        progress: whether to draw a progress bar. By default, only on a terminal.
        checkpoint: a file that keeps the chains as they run. If the fit is stopped, the same call goes on from
            there, to the same draws. The file stays until you delete it.
        time_limit: stop after about so many seconds, or such a duration, and return the draws there are, marked
            as not converged.
            Compiling cannot be interrupted, and each chain takes at least a few steps, so a short limit is overrun.

    Warns:
        JdiffWarning: for each entry of `fit.diagnostics.warnings`, such as a failure to converge.

    Returns:
        A `Fit`, whose draws have the dimensions `(chain, draw, ...)`.

    Example:
        >>> result = jdiff.fit(series, jdiff.TimeVaryingVolatility(bins=4))
        >>> result.diagnostics.converged, result.posterior["theta"].dims
        (True, ('chain', 'draw', 'bin'))
    """
    model = chosen_model(model, data)
    options = Options(chosen_method(model, method), chains, warmup, draws, seed, time_limit)
    result = quiet_fit(data, model, options, progress, checkpoint)
    for message in result.diagnostics.warnings:
        warnings.warn(message, JdiffWarning, stacklevel=2)
    return result


def chosen_model(model: Model | None, data: Any) -> Model:
    if model is None:
        return registry.model_class(registry.VECTOR_DEFAULT if _is_vector(data) else registry.DEFAULT)()
    if not isinstance(model, Model):
        raise ModelError(f"model must be a model such as jdiff.SplineDiffusion(), not {model!r}.")
    return model


def chosen_method(model: Model, method: str | None) -> str:
    """It is empty if a search for terms is to choose it too."""
    return "" if method is None and lists.Auto() in model.terms else model.checked_method(method)


def _is_vector(data: Any) -> bool:
    """A file or a data frame gives one column unless it is read with several, so it need not be opened here."""
    if isinstance(data, Observations):
        return data._width > 1
    if isinstance(data, str | os.PathLike) or hasattr(data, "columns"):
        return False
    try:
        return containers.columns(data) is not None
    except DataError:
        return False


def quiet_fit(
    data: Any,
    model: Model,
    options: Options,
    progress: bool | None,
    checkpoint: FilePath | None,
) -> Fit:
    """`fit` without raising its warnings."""
    data = model.observations(data)
    # The matrices here are small, so BLAS's own threads would only take cores from the chains.
    with (
        float64(),
        one_blas_thread(),
        Progress(progress) as bar,
    ):
        if options.time_limit is not None and jax.process_count() > 1:
            raise ModelError(
                "Several processes would not agree on when time is up. Set draws, not time_limit."
            )
        if lists.Auto() in model.terms:
            return _with_chosen_terms(data, model, options, bar, checkpoint)
        return _sampled(data, model, options, bar, checkpoint, options.time_limit)._with_misfits()


def _sampled(
    data: Observations,
    model: Model,
    options: Options,
    bar: Progress,
    checkpoint: FilePath | None,
    seconds: float | None,
) -> Fit:
    """Within so many `seconds`. Its misfits have yet to be looked for."""
    helper = ThreadPoolExecutor(1)

    def compiler(*foreseen: Any) -> None:
        if has_idle_core():
            helper.submit(compile_ahead, *foreseen)

    with watch.watching(seconds, bar.stage, compiler), helper:
        sampler = sampler_for(model, data, options.method)
        # What was foreseen is now needed, so it must not be compiled twice.
        helper.submit(int).result()
        # More draws, or more time, only carry the same chains further.
        settings = asdict(replace(options, draws=None, time_limit=None))
        identity = "" if checkpoint is None else to_json([__version__, model.settings(), settings])
        with Checkpoint(checkpoint, identity) as record:
            outcome = _Run(data, model, options, bar, record).sample(sampler)
    bar.stage("Checking the fit")
    return _result(data, model, options, outcome)


def choose_terms(data: Observations, model: Model, options: Options, bar: Progress) -> "Choice":
    """Within a share of any time limit. Call it in float64."""
    # Only a search waits for what this imports.
    from jdiff.inference.selection import search

    search.require_method(options.method)
    seconds = options.time_limit and _SEARCH_SHARE * options.time_limit

    def quick_fit(series: Observations, given: Model) -> Fit:
        return _sampled(series, given, _PILOT_FIT, Progress(False), None, seconds)._with_misfits()

    with watch.watching(seconds, bar.stage, lambda *_: None):
        return search.choose(data, model, options.method, quick_fit)


def _with_chosen_terms(
    data: Observations, model: Model, options: Options, bar: Progress, checkpoint: FilePath | None
) -> Fit:
    deadline = time.monotonic() + (options.time_limit or math.inf)
    choice = choose_terms(data, model, options, bar)
    notes = choice.notes
    for candidate in choice.candidates:
        own = replace(options, method=candidate.method)
        try:
            result = _sampled(
                candidate.data, candidate.model, own, bar, checkpoint, deadline - time.monotonic()
            )
            break
        except (DataError, ModelError, np.linalg.LinAlgError) as error:
            if isinstance(error, ForeignCheckpoint) or candidate is choice.candidates[-1]:
                raise
            notes += (
                f"The model with {candidate.options} could not be fitted, so a simpler one was. {error}",
            )
    outcome = f"The search for terms added {candidate.options or 'nothing'}."
    checks = replace(result.diagnostics, notes=(outcome, *notes, *result.diagnostics.notes))
    return replace(result, diagnostics=checks, selection=choice.table(candidate))._with_misfits()


class _Outcome(NamedTuple):
    sampler: Sampler
    warmup: int
    draws: Draw
    review: Review | None
    """None if there was no time for one."""
    timed_out: bool
    mixing: diagnostics.Mixing | None = None

    @property
    def worth(self) -> int:
        """The draws that each chain of a later attempt needs, to be the better one if time runs out."""
        is_sound = self.review is not None and self.review.trusted
        return jax.tree.leaves(self.draws)[0].shape[1] if is_sound else CHUNK


class _Run(NamedTuple):
    data: Observations
    model: Model
    options: Options
    bar: Progress
    record: Checkpoint

    def sample(self, sampler: Sampler, earlier: _Outcome | None = None) -> _Outcome:
        """Run `sampler` and any that replace it. `earlier` is what to return if time is up before it has more."""
        options = self.options
        if earlier is not None and watch.expired():
            return earlier
        warmup = sampler.warmup if options.warmup is None or sampler.successor else options.warmup
        watch.announce("Compiling the sampler")
        chains = Chains(sampler, options.chains, warmup, options.seed)
        if options.draws is None:
            chains.most_work = sampler.most_work
        count = options.draws or _whole_chunks(max(_FIRST_DRAWS / options.chains, 100))
        if sampler.successor is not None:
            count = _whole_chunks(sampler.pilot_draws / options.chains)
        # A preparation that was cut short is not the one that a later run will make.
        if not watch.current().has_cut:
            self.record.follow(chains)
        self.bar.restart(sum(chains.iterations))

        review, best_ess = None, 0.0
        while True:
            self.bar.aim(options.chains * _whole_chunks(warmup + count))
            chains.run(warmup + count, self._tick)
            if min(chains.iterations) < warmup + count:
                if earlier is not None and min(chains.iterations) < warmup + earlier.worth:
                    return earlier._replace(timed_out=watch.current().has_cut)
                draws = chains.so_far()
                if review is None and not watch.expired():
                    review = sampler.review(draws)
                return _Outcome(sampler, warmup, sampler.resampled(draws), review, watch.current().has_cut)
            draws = chains.draws(count)
            if sampler.successor is not None:
                piloted = _Outcome(sampler, warmup, draws, None, True)
                return self.sample(sampler.replaced_by(sampler.successor(draws)), piloted)

            kept = sampler.resampled(draws)
            mixing = _mixing(self.data, self.model, sampler, kept)
            finished = (
                options.draws is not None
                or mixing.converged
                or mixing.is_stuck
                or count >= sampler.most_draws
            )
            # An early review spares the wait for a sampler that is going to be replaced. So does one
            # when the ESS has halved, as it does if a chain gets stuck.
            best_ess = max(best_ess, mixing.min_ess)
            if finished or review is None or mixing.min_ess < best_ess / 2:
                watch.announce("Checking the draws")
                review = sampler.review(draws)
                finished = finished or review.approximate
                if review.retry is not None and not (review.is_only_slow and mixing.converged):
                    superseded = _Outcome(sampler, warmup, kept, review, True)
                    if watch.expired():
                        return superseded
                    if (better := review.retry()) is not None:
                        return self.sample(sampler.replaced_by(better), superseded)
            if finished:
                return _Outcome(sampler, warmup, kept, review, watch.current().has_cut, mixing)
            count = min(_whole_chunks(count * mixing.shortfall), sampler.most_draws)

    def _tick(self, iterations: int) -> None:
        self.bar.tick(iterations)
        self.record.tick()


def _mixing(data: Observations, model: Model, sampler: Sampler, draws: Draw) -> diagnostics.Mixing:
    posterior = sampler.variables(draws.values)
    return diagnostics.mixing(model.curves(data, posterior, sampler.constants), posterior)


def _result(data: Observations, model: Model, options: Options, outcome: _Outcome) -> Fit:
    sampler = outcome.sampler
    draws = outcome.draws
    posterior = sampler.variables(draws.values)
    checks = diagnostics.assess(
        outcome.mixing or _mixing(data, model, sampler, draws),
        outcome.review or Review(),
        draws.stats,
        sampler.notes,
        (*data.source.warnings, *model.data_warnings(data), *sampler.posterior_warnings(posterior)),
        options.time_limit if outcome.timed_out else None,
    )
    return assembled(
        data=data,
        model=model,
        method=options.method,
        seed=options.seed,
        warmup=outcome.warmup,
        posterior=posterior,
        sample_stats=labelled(draws.stats),
        constants=sampler.constants,
        diagnostics=checks,
    )


def _whole_chunks(iterations: float) -> int:
    return CHUNK * math.ceil(iterations / CHUNK)
