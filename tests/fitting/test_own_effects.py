"""What remains of the readings that look like gross errors: doubt at their sites, and tails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

from sklearn_frk import FRKRegressor, metrics

from cases import wave_field

pytestmark = pytest.mark.filterwarnings("ignore:.*look like gross errors")


@pytest.fixture(scope="module", params=[None, 0.5])
def spiky(request):
    """A fit to readings of which 4% have a spike, and new readings of the same kind."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (5000, 2))
    y = 40 + 5 * wave_field(rng, 5, 1.5)(X) + rng.normal(0, 1, 5000)
    y += (rng.random(5000) < 0.04) * rng.uniform(100, 400, 5000)
    with pytest.warns(UserWarning, match="gross errors"):
        model = FRKRegressor(n_knots=100, power=request.param).fit(X[:800], y[:800])
    return model, X, y


def test_a_spike_may_recur_at_its_own_site_but_does_not_move_the_map(spiky):
    model, X, y = spiky
    assert model.outliers_.tolist() == np.flatnonzero(y[:800] > 100).tolist()
    sites = X[model.outliers_]
    assert model.predict_exceedance(sites, 100).min() > 0.1
    assert model.predict_exceedance(sites + 0.01, 100).max() < 1e-9


def test_the_share_of_spikes_is_in_the_tails_of_new_readings(spiky):
    model, X, y = spiky
    limits = np.array([100, 250])
    chances = model.predict_exceedance(X[800:], limits, include_noise=True).mean(axis=0)
    assert_allclose(chances, np.mean(y[800:, None] > limits, axis=0), rtol=0.35)
    low, high = model.predict_quantiles(X[800:], [0.25, 0.75], include_noise=True).T
    assert np.mean((low < y[800:]) & (y[800:] < high)) == pytest.approx(0.5, abs=0.04)


def test_quantiles_chances_draws_and_densities_agree(spiky):
    model, X, _ = spiky
    place = X[[900]]
    levels = np.array([0.01, 0.5, 0.9, 0.98, 0.995])
    (quantiles,) = model.predict_quantiles(place, levels, include_noise=True)
    assert_allclose(model.predict_exceedance(place, quantiles, True)[0], 1 - levels, atol=1e-9)
    draws = model.sample_y(place, 50_000, include_noise=True)
    assert_allclose(np.mean(quantiles >= draws.T, axis=0), levels, atol=0.006)
    values = np.linspace(quantiles[0], quantiles[3], 4000)
    density = np.exp(model._at(place.repeat(4000, axis=0)).readings().log_density(values))
    assert trapezoid(density, values) == pytest.approx(0.97, abs=1e-3)
    assert np.isfinite(metrics.crps_scorer(model, X[800:900], values[:100]))


@pytest.mark.parametrize("n_cold_days", [1, 30])
def test_a_stations_gaps_are_in_doubt_only_if_it_always_disagrees(n_cold_days):
    rng = np.random.default_rng(0)
    station, day = np.indices((40, 30)).reshape(2, -1)
    X = np.column_stack([rng.uniform(0, 10, (40, 2))[station], day])
    y = wave_field(rng, 15, 1.5)(X[:, :2]) / 2 + rng.normal(0, 0.2, 1200)
    y -= 8 * ((station == 0) & (day < n_cold_days))
    is_read = day % 6 != 3
    model = FRKRegressor(time=2).fit(X[is_read], y[is_read])
    _, std = model.predict(X[(station == 0) & ~is_read], return_std=True)
    assert_allclose(std, 8 * (n_cold_days > 1), atol=0.6)
