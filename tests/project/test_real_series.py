"""The findings of the papers, on their own data."""

import numpy as np
import pytest

import jdiff
from jdiff.cli.main import main

pytestmark = pytest.mark.long


@pytest.fixture
def command(data_folder, tmp_path):
    def run(name, *flags):
        assert (
            main(
                ["fit", str(data_folder / name), "--out", str(tmp_path / "out"), "--model", "spline", *flags]
            )
            == 0
        )
        return jdiff.load(tmp_path / "out/fit.nc")

    return run


def mean_volatility(fit, states):
    return fit.volatility(states).mean(("chain", "draw")).values


def test_t_bill_volatility_rises_steeply_above_nine_percent(command):
    fit = command("DTB3.csv", "--start", "1965-01-01", "--end", "1995-12-31")
    low, middle, high = mean_volatility(fit, [4, 9, 15])
    assert high > 2 * middle and (high - middle) / 6 > 1.5 * (middle - low) / 5


def test_ice_core_volatility_peaks_between_the_two_climates(command):
    states = np.linspace(-44, -35, 91)
    volatility = mean_volatility(command("ngrip2004.txt", "--age", "--duplicates", "last"), states)
    assert states[volatility.argmax()] == pytest.approx(-41, abs=1)


def test_quasar_volatility_is_raised_in_two_places(command):
    low, first, between, second = mean_volatility(command("c5100.txt"), [6, 8, 11, 14])
    assert first > max(low, between) and second > between


def test_the_quasars_error_bars_take_its_peaks_away(command):
    fit = command("c5100.txt", "--error", "2", "--noise", "known")
    volatility = mean_volatility(fit, np.linspace(*np.quantile(fit.data.values, [0.025, 0.975]), 41))
    assert 0.2 < volatility.min() < volatility.max() < 0.35


@pytest.mark.parametrize(
    ("name", "misfit"),
    [
        ("sunspots", "Memory"),
        ("fisher_easting", "Memory"),
        ("path_bermuda", "Wild steps"),
        ("mouse_x", "Wild steps"),
    ],
)
def test_awkward_series_converge_and_get_a_verdict(command, name, misfit):
    assert any(message.startswith(misfit) for message in command(f"series/{name}.csv").diagnostics.misfits)


def test_the_trackers_glitches_are_marked(command):
    fit = command("series/mouse_x.csv", "--outliers")
    is_marked = fit.outliers().values > 0.5
    # The glitches land near 1137, beyond all of the real path.
    is_lost = fit.data.values > 1120
    assert is_lost.sum() > 100 and is_marked[is_lost].all() and is_marked[~is_lost].mean() < 0.02


@pytest.mark.parametrize(("name", "flags"), [("amoc", ()), ("grid_freq_lisbon", ("--averaging",))])
def test_a_memory_takes_the_residuals_correlation_away(command, name, flags):
    residuals = command(f"series/{name}.csv", "--memory", *flags).residuals().values
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 0.05


def test_ckls_converges_on_the_t_bill_with_default_priors(command):
    fit = command("DTB3.csv", "--model", "ckls", "--start", "1965-01-01", "--end", "1995-12-31")
    assert fit.posterior["power"].quantile(0.01) > 1


def test_butane_has_three_wells(command):
    fit = command(
        "dihedral_300K.csv", "--model", "periodic", "--period", "6.283185307", "--wrapped", "--dt", "0.2"
    )
    curves = fit.curves(np.linspace(0, 2 * np.pi, 90, endpoint=False))
    potential = curves["potential_mean"].to_numpy()
    wells = np.all([potential < np.roll(potential, shift) for shift in (*range(-8, 0), *range(1, 9))], axis=0)
    np.testing.assert_allclose(np.degrees(curves["state"][wells]), [65, 180, 295], atol=12)
