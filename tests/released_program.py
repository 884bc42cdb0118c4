"""A user's program that follows the manual. It changes only by an upgrade step in CHANGELOG.md, or to use more.

It writes into the folder that it is run from.
"""

import warnings
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import LogNormal

import jdiff
from jdiff.cli.main import main

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jdiff.JdiffWarning)
jdiff.enable_cache("cache")
SHORT = {"chains": 2, "warmup": 50, "draws": 50, "seed": 1, "progress": False}

# Simulation and densities
truth, times = {"rate": 2.0, "mean": 1.0, "sigma": 0.5}, np.arange(300) / 10
ou = jdiff.catalog.ornstein_uhlenbeck()
values = jdiff.simulate(ou, truth, 1.0, times, paths=2, seed=3, method="exact")[0]
assert jdiff.simulate(jdiff.catalog.cir(), truth, 1.0, [0, 1], method="heun").shape == (1, 2)
assert jdiff.simulate_bridge(ou, truth, 0.0, 1.0, [0, 0.5, 1], paths=3, seed=1)[:, -1].tolist() == [1, 1, 1]
density = jdiff.transition_logpdf(
    lambda v: -v, lambda v: 1.0, 0.0, 0.0, 0.5, support=(-np.inf, np.inf), nodes=64
)
assert abs(density + np.log(np.pi * (1 - np.exp(-1))) / 2) < 1e-3

# Data
dates = pd.date_range("2020-01-01", periods=300)
pd.DataFrame({"date": dates, "x": values, "sd": 0.01, "site": "a"}).to_csv("series.csv", index=False)
options = {
    "time": "date",
    "value": 1,
    "error": "sd",
    "group": "site",
    "time_unit": "day",
    "duplicates": "last",
}
dated = jdiff.read(Path("series.csv"), start="2020-01-02", end=2020, missing=[-99], separator=",", **options)
assert (len(dated), dated.time_unit, dated.times[1], dated.errors[0], dated.groups[0]) == (
    299,
    "day",
    1,
    0.01,
    0,
)
assert jdiff.read("series.csv", dt=0.1, dayfirst=False, decimal=".", encoding="utf-8").times[1] == 0.1
data = jdiff.Observations(values, times, time_unit="year")
assert jdiff.Observations(list(values), dt=0.1).transitions()[2].shape == (299,) and data.rows[-1] == 299
for error, mistake in (
    (jdiff.DataError, {"data": [1.0]}),
    (jdiff.ModelError, {"data": data, "method": "guess"}),
):
    try:
        jdiff.fit(**mistake)
    except error as raised:
        assert isinstance(raised, jdiff.JdiffError) and isinstance(raised, ValueError)
    else:
        raise AssertionError(mistake)

# The default fit, and all that it answers
fit = jdiff.fit(data, checkpoint="state.npz", **SHORT)
assert isinstance(fit, jdiff.Fit) and isinstance(fit.diagnostics, jdiff.Diagnostics)
assert (fit.method, fit.seed, fit.warmup, fit.posterior.sizes["draw"]) == ("marginal", 1, 50, 50)
assert fit.diagnostics.converged in (True, False) and fit.diagnostics.min_ess > 0 < fit.diagnostics.max_rhat
assert abs(float(fit.volatility([1.0]).mean()) - 0.5) < 0.1 and float(fit.drift(1.3).mean()) < 0
assert len(fit.curves([0.8, 1.2], level=0.9, simultaneous=True)) == 2 and len(fit.summary())
assert fit.stationary_density([1.0]).dims == fit.potential([1.0]).dims == ("chain", "draw", "state")
assert fit.equilibria(level=0.9)["stable"].any() and float(fit.passage_time(0.9, 1.1).median()) > 0
assert fit.forecast([0.1, 1], seed=2).shape == (2, 50, 2) and fit.residuals().shape == (299,)
assert fit.predictive(draws=4, seed=1).shape[-1] == 300 and fit.log_likelihood(draws=10).shape[-1] == 299
assert (
    fit.paths([0.05], draws=5, seed=1).shape == (5, 1)
    and "drift" in fit.to_arviz(log_likelihood=False).posterior
)
assert fit.plot().axes and fit.plot_residuals().axes
fit.report("report.html")
fit.save("fit.nc")
assert jdiff.load("fit.nc").posterior.equals(fit.posterior)

# The other models
own = jdiff.ParametricDiffusion(
    lambda v, p: p["rate"] * (1 - v),
    lambda v, p: 0.5,
    {"rate": LogNormal(0.0, 1.0)},
    (-np.inf, np.inf),
    lamperti=jdiff.Lamperti(
        lambda v, p: 2 * v,
        lambda x, p: x / 2,
        lambda x, p: -p["rate"] * (x - 2) ** 2 / 2,
        lambda low, high, p: (
            -p["rate"] / 2 + 0 * low,
            (p["rate"] * jnp.maximum(abs(low - 2), abs(high - 2))) ** 2 / 2,
        ),
    ),
    imputed_points=10,
)
equation = jdiff.fit(data, own, **SHORT)
equation.save("own.nc")
assert jdiff.load("own.nc", own).drift([1.0]).values.max() == 0
assert len(jdiff.compare({"spline": fit, "equation": equation})) == 2
changing = jdiff.fit(pd.Series(values, dates), jdiff.TimeVaryingVolatility(bins=4), **SHORT)
assert changing.volatility(times=["2020-03-01"]).shape == (2, 50, 1)
assert float(changing.integrated_variance("2020-02", "2020-06-30").mean()) > 0
assert jdiff.fit(data, jdiff.PeriodicDrift(period=3.0), **SHORT).drift([0.5]).shape == (2, 50, 1)
mixture = jdiff.StickBreakingMixture()
assert mixture.simulate({"a": 1, "b": 1, "c": 1}, [0, 1], paths=2, seed=1)["value"].shape == (2, 2)
changes = jdiff.fit(jdiff.Observations(values[:60]), mixture, **SHORT)
assert changes.density([3.0], [1.0]).shape[2:] == (1, 1) and changes.mean([3.0]).shape[2:] == (1,)
noisy = jdiff.fit(dated, jdiff.TimeVaryingVolatility(bins=2, noise="known"), **SHORT)
assert noisy.denoised(draws=10).shape[-1] == 299
assert jdiff.SplineDiffusion(prior=jdiff.RoughnessPrior()).methods[0] == "marginal"

# NumPyro and BlackJAX
log_density = own.log_density(data)
assert (
    isinstance(log_density, jdiff.LogDensity)
    and jnp.isfinite(jax.grad(log_density)(log_density.initial_position)).all()
)
assert log_density.constrain(log_density.initial_position)["rate"] > 0
algorithm = jdiff.sampling_algorithm(own, data)
assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
assert "rate" in algorithm.init(None, jax.random.key(0)).position
chains = numpyro.infer.MCMC(jdiff.NumPyroKernel(own, data), num_warmup=20, num_samples=20, progress_bar=False)
chains.run(jax.random.key(0))
assert chains.get_samples()["rate"].shape == (20,)
process = jdiff.distributions.Diffusion(
    lambda v: 2 - 2 * v, lambda v: 0.5, times[:9], values[0], nodes=48, substeps=20
)
assert jnp.isfinite(process.log_prob(process.sample(jax.random.key(0))))
assert jdiff.distributions.InverseGammaChain(4, 2.0).sample(jax.random.key(0)).shape == (4,)

# The parts
named = log_density.constrain(log_density.initial_position)
assert jnp.isfinite(
    log_density.log_prior(named) + log_density.log_likelihood(named) + log_density.unconstrain(named).sum()
)
binned = jdiff.densities.binned_data(data, bins=4)
sweep = jdiff.kernels.gibbs(
    {("log_theta", "log_zeta"): lambda _: jdiff.kernels.inverse_gamma_sweep(binned, alpha=9.0)}
)
swept = jax.jit(sweep.step)(
    jax.random.key(0), sweep.init({"log_theta": jnp.zeros(4), "log_zeta": jnp.zeros(3)})
)[0]
assert jnp.isfinite(jdiff.densities.inverse_gamma_chain(swept.position | {"alpha": 9.0}, binned))

# The command
sampling = ["--chains", "2", "--warmup", "50", "--draws", "50", "--seed", "1", "--no-progress"]
assert main(["inspect", "series.csv", "--time", "date", "--value", "x", "--dt", "0.5", "--log"]) == 0
assert main(["fit", "series.csv", "--model", "volatility", "--bins", "4", "--out", "out", *sampling]) in (
    0,
    3,
)
assert main(["forecast", "out", "--horizons", "0.01", "1e-1", "--level", "0.9", "--out", "forecast.csv"]) == 0
assert list(pd.read_csv("forecast.csv")) == ["horizon", "time", "mean", "median", "low", "high"]
assert main(["report", "out", "--overwrite"]) == 0

fits = jdiff.fit_many({"a": data, "b": values}, jdiff.TimeVaryingVolatility(bins=4), chains=2, draws=50)
assert all(isinstance(fits[name], jdiff.Fit) for name in "ab")

# Terms
weather = jdiff.Observations(
    data.values, dt=0.5, groups=np.arange(len(data)) % 2, covariates={"rain": np.cos(np.arange(len(data)))}
)
effects = [
    jdiff.terms.Seasonal(5.0, on="volatility"),
    jdiff.terms.Trend(),
    jdiff.terms.Covariate("rain", on=["mean"]),
    jdiff.terms.ByGroup(on=["mean"]),
]
varied = jdiff.fit(
    weather, jdiff.catalog.ornstein_uhlenbeck({"rate": 1.0}, terms=effects), method="laplace", draws=20
)
assert {"mean", "mean_sd", "mean_by_group"} <= set(varied.posterior)
assert varied.drift([0.0], at={"time": 3.0, "rain": 0.5, "group": 1}).shape == (4, 20, 1)
assert varied.resilience([1.0], group=0).shape == (4, 20, 1) and varied.tipping_time().shape == (4, 20)
assert varied.forecast([1.0], start=0.0, group=0, covariates={"rain": 0.0}).shape == (4, 20, 1)
assert list(varied.effects(level=0.9)) == ["term", "on", "at", "mean", "low", "high"]

# Rough terms and scores
rough = [jdiff.terms.StochasticVolatility(), jdiff.terms.Outliers(), jdiff.terms.Rounding(step=0.5)]
assert len(jdiff.catalog.merton(terms=rough).terms) == 4
jumpy = jdiff.fit(data, jdiff.catalog.mean_reverting_jumps({"jump_mean": 0.0}), method="laplace", draws=20)
assert {"jump_rate", "jump_sd"} <= set(jumpy.posterior)
assert jumpy.jumps().shape == (len(data) - 1,) and fits["a"].score(data).shape == (len(data) - 1,)
assert callable(jumpy.outliers) and callable(jumpy.volatility_factor)
jdiff.distributions.Diffusion(
    lambda v: -v,
    lambda v: 1.0,
    [0.0, 1.0],
    0.0,
    terms=rough[:2],
    parameters=dict.fromkeys(
        (
            "factor_sd",
            "factor_time",
            "leverage",
            "outlier_share",
            "outlier_centre",
            "outlier_spread",
            "noise_sd",
        ),
        0.5,
    ),
)

# Several dimensions and hidden states
pair = jdiff.Observations(np.column_stack([data.values, data.values[::-1]]), data.times)
linear = jdiff.fit(pair, jdiff.catalog.linear_system(dimension=2), method="laplace", draws=20)
assert linear.drift([[0.0, 0.0]]).shape == linear.current([[0.0, 0.0]]).shape == (4, 20, 1, 2)
assert linear.covariance([[0.0, 0.0]]).shape == (4, 20, 1, 2, 2) and linear.entropy_production().shape == (
    4,
    20,
)
assert jdiff.VectorDiffusion(terms=[jdiff.terms.Trend()], noise="estimate").methods[0] == "marginal"
jdiff.SplineDiffusion(terms=[jdiff.terms.Memory(), jdiff.terms.Averaging(window=None)])
jdiff.ParametricDiffusion(lambda v, p: -v, lambda v, p: 1.0, {}, dimension=2, observed=[0])
for name in ("underdamped_oscillator", "fitzhugh_nagumo", "lotka_volterra"):
    assert getattr(jdiff.catalog, name)().dimension == 2
jdiff.distributions.VectorDiffusion(
    lambda v: -v,
    lambda v: 1.0,
    [0.0, 1.0],
    [0.0, 0.0],
    start_sd=1.0,
    observed=[0],
    noise_sd=0.1,
    panels=1,
    substeps=9,
)
jdiff.densities.vector_data(
    data, lambda v, p: -v, lambda v, p: 1.0, dimension=2, observed=[0], noise=True, start=(0.0, 1.0), panels=1
)
assert callable(jdiff.densities.vector_steps) and callable(jdiff.densities.vector_marginal)

# Terms that are chosen for the user. So short a series has no search, which keeps this quick.
brief = jdiff.Observations(values[:30], times[:30])
auto = jdiff.fit(brief, jdiff.catalog.ornstein_uhlenbeck(terms="auto"), method="laplace", draws=20)
assert list(auto.selection) == ["options", "score", "extends", "gain", "chosen"] and auto.model.terms == ()
assert auto.selection.attrs["command"].startswith("jdiff fit") and linear.selection is None
assert "marginal" in jdiff.SplineDiffusion(terms=["auto", jdiff.terms.Jumps()]).methods
jdiff.VectorDiffusion(terms="auto")
