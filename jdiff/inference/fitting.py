"""`fit`: prepare, sample until converged, check, and start again if the check says so."""

import math
import numbers
import os
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from jdiff._version import __version__
from jdiff.data.coerce import as_observations
from jdiff.data.observations import Observations
from jdiff.errors import JdiffWarning, ModelError
from jdiff.inference.chains import CHUNK, Chains
from jdiff.inference.checkpoint import Checkpoint
from jdiff.inference.progress import Progress
from jdiff.kernels.protocol import Draw
from jdiff.models import registry
from jdiff.models.protocol import Model, Sampler, labelled
from jdiff.results import diagnostics
from jdiff.results.fit import Fit
from jdiff.results.storage import to_json

_FIRST_DRAWS = 1000
"""Over all chains, before convergence is first looked at."""
_SCOUTING_DRAWS = 100


@dataclass(frozen=True)
class Options:
    method: str
    chains: int
    warmup: int | None
    draws: int | None
    seed: int

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 0), ("draws", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is None and name in ("warmup", "draws"):
                continue
            if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
                raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value))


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
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Sample the posterior of a diffusion model, in float64 whatever JAX's global setting.

    Args:
        data: `Observations`, a pandas Series indexed by time, or the path of a file.
        model: by default `SplineDiffusion()`.
        method: one of `model.methods`, by default the first.
        chains: the number of independent chains.
        warmup: iterations of tuning per chain, which are discarded. Each method has its own default.
        draws: draws per chain. By default, sampling goes on until every reported quantity has a bulk ESS of
            400 and an R-hat of at most 1.01, or until the method's cap, which is 10,000 for "marginal".
        seed: the same seed gives the same draws on the same machine and versions.
        progress: whether to draw a progress bar. By default, only on a terminal.
        checkpoint: a file that keeps the chains as they run. If the fit is stopped, the same call goes on from
            there, to the same draws. The file stays until you delete it.

    Warns:
        JdiffWarning: for each entry of `fit.diagnostics.warnings`, such as a failure to converge.
    """
    model = chosen_model(model)
    options = Options(model.checked_method(method), chains, warmup, draws, seed)
    result = quiet_fit(data, model, options, progress, checkpoint)
    for message in result.diagnostics.warnings:
        warnings.warn(message, JdiffWarning, stacklevel=2)
    return result


def chosen_model(model: Model | None) -> Model:
    if model is None:
        return registry.model_class(registry.DEFAULT)()
    if not isinstance(model, Model):
        raise ModelError(f"model must be a model such as jdiff.SplineDiffusion(), not {model!r}.")
    return model


def quiet_fit(
    data: Any,
    model: Model,
    options: Options,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Fit:
    """`fit` without raising its warnings."""
    data = as_observations(data, model.allows_repeats)
    # The matrices here are small, so BLAS's own threads would only take cores from the chains.
    with jax.enable_x64(True), threadpool_limits(1, "blas"), Progress(progress) as bar:
        sampler = model.sampler(data, options.method)
        # More draws only carry the same chains further.
        settings = asdict(replace(options, draws=None))
        identity = "" if checkpoint is None else to_json([__version__, model.settings(), settings])
        with Checkpoint(checkpoint, identity) as record:
            return _sample(data, model, sampler, options, bar, record)


def _sample(
    data: Observations, model: Model, sampler: Sampler, options: Options, bar: Progress, record: Checkpoint
) -> Fit:
    warmup = sampler.warmup if options.warmup is None or sampler.successor else options.warmup
    chains = Chains(sampler, options.chains, warmup, options.seed)
    count = options.draws or _whole_chunks(max(_FIRST_DRAWS / options.chains, 100))
    record.follow(chains)
    bar.restart(sum(chains.iterations))

    def tick(iterations: int) -> None:
        bar.tick(iterations)
        record.tick()

    def run(count: int) -> Draw:
        bar.aim(options.chains * _whole_chunks(warmup + count))
        chains.run(warmup + count, tick)
        return chains.draws(count)

    if sampler.successor is not None:
        scouted = run(_whole_chunks(_SCOUTING_DRAWS / options.chains))
        return _sample(data, model, sampler.replaced_by(sampler.successor(scouted)), options, bar, record)

    review = None
    while True:
        draws = run(count)
        posterior = sampler.posterior(draws.values)
        mixing = diagnostics.mixing(model.curves(data, posterior, sampler.constants), posterior)
        finished = options.draws is not None or mixing.converged or count >= sampler.most_draws
        # An early review spares the wait for a sampler that is going to be replaced.
        if finished or review is None:
            review = sampler.review(draws)
            finished = finished or review.approximate
            if review.retry is not None:
                return _sample(data, model, sampler.replaced_by(review.retry()), options, bar, record)
        if finished:
            break
        count = min(_whole_chunks(count * mixing.shortfall), sampler.most_draws)

    assert review is not None
    return Fit(
        data=data,
        model=model,
        method=options.method,
        seed=options.seed,
        warmup=warmup,
        posterior=posterior,
        sample_stats=labelled(draws.stats),
        constants=sampler.constants,
        diagnostics=diagnostics.assess(
            mixing, review, draws.stats, sampler.notes, (*data.source.warnings, *model.doubts(data))
        ),
    )


def _whole_chunks(iterations: float) -> int:
    return CHUNK * math.ceil(iterations / CHUNK)
