"""A power of y is Gaussian, and all that users see is on the scale of y."""

import dask.array as da
import numpy as np
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.base import clone

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, plotting

from cases import make_case, wave_field
from dense import DenseKriging

LEVELS = (np.arange(4000) + 0.5) / 4000


def amounts(kind, n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (n + 3000, 2))
    z = wave_field(rng, 3, 1.5, n_waves=300)(X) + rng.normal(0, 0.4, len(X))
    y = {"lognormal": np.exp(1.3 * z), "rain": np.maximum(z - 0.3, 0) ** 2, "normal": 3.5 + z}[kind]
    return X[:n], np.abs(y[:n]), X[n:], np.abs(y[n:])


def box_cox(**options):
    return GeneralizedFRKRegressor(family="box_cox", **options)


@pytest.mark.parametrize("power", [0, 0.5, 1])
@pytest.mark.mostly_slow
def test_against_the_dense_model_and_plain_quadrature(power):
    X, y, options = make_case("region", n=230, noise=1.2)
    y = np.exp(y[:200] / 4)
    new = X[200:]
    X = X[:200]
    new[:, 2] = new[:, 2].clip(X[:, 2].min(), X[:, 2].max())
    z, top = (np.log(y), np.log(y.max())) if power == 0 else (y**power, y.max() ** power)

    def back(z):
        if power == 0:
            return np.where(z < top, np.exp(z), y.max() * (1 + z - top))
        straight = y.max() * (1 + (z / top - 1) / power)
        return np.where(z < top, np.maximum(z, 0) ** (1 / power), straight)

    model = box_cox(power=power, n_knots=60, **options).fit(X, y)
    plain = FRKRegressor(n_knots=60, robust=False, power=None, **options).fit(X, z)
    assert (model.power_, model.fine_scale_) == (power, "white")
    mean, covariance = DenseKriging(plain, X, z, np.ones(200), np.ones(200)).predict(new)
    std = np.diag(covariance) ** 0.5
    total = plain.predict(new, True, include_noise=True)[1]
    assert_allclose(model.predict_latent(new, True), [mean, std], rtol=1e-6)

    noise = np.outer((total**2 - std**2) ** 0.5, norm.ppf(LEVELS))

    def given_the_field(f):
        return back(f[:, None] + noise).mean(axis=1)

    fields = np.array([given_the_field(mean + z * std) for z in norm.ppf(LEVELS[2::5])])
    found, error = model.predict(new, return_std=True)
    assert_allclose(found, fields.mean(axis=0), rtol=2e-3, atol=1e-3)
    assert_allclose(error, fields.std(axis=0), rtol=0.02, atol=1e-3)
    upper = given_the_field(mean + norm.ppf(0.9) * std)
    assert_allclose(model.predict_quantiles(new, 0.9)[:, 0], upper, rtol=2e-3, atol=1e-3)
    readings = back(norm.ppf([[0.05], [0.99]], mean, total)).T
    assert_allclose(model.predict_quantiles(new, [0.05, 0.99], True), readings, rtol=1e-5)


@pytest.fixture(scope="module", params=["lognormal", "rain"])
def fit(request):
    data = amounts(request.param)
    return box_cox().fit(*data[:2]), request.param, *data


def crps(model, X, y):
    errors = y[:, None] - model.predict_quantiles(X, LEVELS[20::40], include_noise=True)
    return 2 * np.mean(errors * (LEVELS[20::40] - (errors < 0)))


@pytest.mark.filterwarnings("ignore:y is never negative")
@pytest.mark.mostly_slow
def test_it_beats_the_gaussian_fit_and_is_calibrated(fit):
    model, kind, X, y, new, truth = fit
    assert model.power_ in {"lognormal": (0,), "rain": (0.25, 0.5)}[kind]
    assert crps(model, new, truth) < 0.96 * crps(FRKRegressor(power=None).fit(X, y), new, truth)
    low, high = model.predict_quantiles(new, [0.025, 0.975], include_noise=True).T
    assert 0.92 < np.mean((low <= truth) & (truth <= high)) < 0.98
    assert model.predict(new).mean() == pytest.approx(truth.mean(), rel=0.12)
    assert f"{model.power_:g}" in model.summary()


def test_the_chance_of_exceeding_a_limit(fit):
    model, kind, _, _, new, truth = fit
    limit = {"lognormal": 3, "rain": 0}[kind]
    chance = np.mean(model.predict_quantiles(new, LEVELS[20::40], True) > limit, axis=1)
    for group in np.array_split(chance.argsort(), 4):
        assert chance[group].mean() == pytest.approx(np.mean(truth[group] > limit), abs=0.08)


@pytest.mark.mostly_slow
def test_samples_blocks_polygons_and_grids_agree_with_the_means(fit):
    model, _, _, y, new, _ = fit
    mean, std = model.predict(new[:200], return_std=True)
    draws = model.sample_y(new[:200], 8000)
    assert draws.min() >= 0
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.15
    assert draws.var(axis=1).sum() == pytest.approx(np.sum(std**2), rel=0.03)
    total, error = model.predict_blocks(new[:200], np.zeros(200), return_std=True, total=True)
    assert total[0] == pytest.approx(mean.sum())
    assert error[0] == pytest.approx(draws.sum(axis=0).std(), rel=0.1)

    grid = model.predict_grid(region=(2.02, 3.98, 2.02, 3.98), shape=(50, 50))
    square = GeoSeries.from_xy([3], [3]).buffer(1, cap_style="square")
    assert model.predict(square)[0] == pytest.approx(float(grid["mean"].mean()), rel=0.02)
    low, high = model.predict_quantiles(square, [0.05, 0.95])[0]
    assert 0 <= low < model.predict(square)[0] < high
    assert model.predict_quantiles(square, 0.95, include_noise=True)[0, 0] > high
    with pytest.warns(UserWarning, match="far outside"):
        far = model.predict([[-60, 5], [70, 5], [5, 80], [5, -50]])
    assert 0 <= far.min() <= far.max() < 100 * y.max()
    assert plotting.plot_prediction(model).collections[0].get_array().min() >= 0


def test_the_unit_of_y_plays_no_part(fit):
    model, _, X, y, new, _ = fit
    scaled = clone(model).fit(X, 1e-7 * y)
    assert_allclose(1e7 * scaled.predict(new[:50]), model.predict(new[:50]), rtol=1e-4, atol=1e-9)


def test_gaussian_amounts_get_a_high_power():
    assert box_cox(n_knots=100).fit(*amounts("normal", 2000)[:2]).power_ >= 0.75


def test_a_log_allows_zeros_and_so_does_a_dry_year():
    X, y, new, truth = amounts("rain")
    mean = box_cox(power=0).fit(X, y).predict(new)
    assert box_cox(power=0.002).fit(X, y).predict(new).mean() == pytest.approx(mean.mean(), rel=0.1)
    assert np.corrcoef(mean, truth)[0, 1] > 0.6
    with pytest.warns(UserWarning, match="No spatial signal"):
        assert_allclose(box_cox().fit(X, 0 * y).predict(new, True), 0, atol=1e-12)


def test_it_varies_in_space_and_time_together():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.tile(rng.uniform(0, 10, (80, 2)), (15, 1)), np.arange(15).repeat(80)])
    z = np.sin(X[:, 0] / 2 + X[:, 2])
    model = box_cox(time=2, n_knots=60).fit(X, np.exp(z + rng.normal(0, 0.2, 1200)))
    assert np.corrcoef(np.log(model.predict(X + np.array([0.1, 0, 0]))), z)[0, 1] > 0.95


def test_the_mean_follows_a_local_variance():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (3000, 2))
    model = box_cox(power=0, n_knots=60).fit(X, rng.lognormal(np.sin(X[:, 1]), 0.1 + X[:, 0] / 10))
    assert model.local_variance_
    assert_allclose(model.predict([[1, np.pi], [8, np.pi]]), np.exp([0.02, 0.405]), rtol=0.12)


@pytest.mark.filterwarnings("ignore:.*copies of one reading")
def test_on_dask(scheduler):
    X, y, new, _ = amounts("rain")
    y = np.random.default_rng(0).poisson(1 + y) ** 2.0  # noisy, so that δ is white
    expected = box_cox(n_knots=100).fit(X, y)
    model = box_cox(n_knots=100).fit(da.from_array(X, (250, 2)), da.from_array(y, 250))
    assert (expected.fine_scale_, model.power_) == ("white", expected.power_)
    lazy = model.predict(da.from_array(new[:40], (20, 2)), return_std=True)
    assert_allclose(da.compute(*lazy), expected.predict(new[:40], True), rtol=1e-5, atol=1e-9)


def test_the_scale_of_the_weights_plays_no_part(fit):
    model, _, X, y, new, _ = fit
    heavy = clone(model).fit(X, y, np.full(len(y), 100))
    assert_allclose(heavy.predict(new[:50]), model.predict(new[:50]), rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*identical to another")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.mostly_slow
def test_many_readings_at_each_gauge(seed):
    rng = np.random.default_rng(seed)
    X = np.tile(rng.uniform(0, 10, (60, 2)), (20, 1))
    z = np.sin(X[:, 0]) * np.cos(X[:, 1] / 2) + rng.normal(0, 0.5, 1200)
    assert box_cox().fit(X, np.exp(2 * z)).power_ <= 0.25
    model = box_cox().fit(X, rain := np.maximum(z, 0) ** 2)
    assert model.predict(X[:60]).mean() == pytest.approx(rain.mean(), rel=0.15)
    chance = np.mean(model.predict_quantiles(X[:60], LEVELS[20::40], True) > 0)
    assert chance == pytest.approx(np.mean(rain > 0), abs=0.1)


@pytest.mark.parametrize("kind", ["lognormal", "rain"])
def test_a_gross_error_is_discounted(kind):
    X, y, _, _ = amounts(kind)
    y[5] = 1_234_567  # a round number would be refused as a fill value
    with pytest.warns(UserWarning, match=r"1 row.*gross errors.*discounted"):
        model = box_cox(n_knots=60).fit(X, y)
    assert model.outliers_.tolist() == [5]
    others = np.delete(X, 5, axis=0)
    clean = box_cox(n_knots=60).fit(others, np.delete(y, 5))
    assert_allclose(model.predict(others + 0.01), clean.predict(others + 0.01), rtol=1e-6)


def test_power_fixes_tweedies():
    X, y, _, _ = amounts("rain", 200)
    model = GeneralizedFRKRegressor(family="tweedie", power=1.3, n_knots=40).fit(X, y)
    assert model.power_ == pytest.approx(1.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": 1.5}, "power must be 'auto', or from 0 to 1"),
        ({"power": "log"}, "got 'log'"),
        ({"family": "tweedie", "power": 1}, "strictly between 1 and 2"),
        ({"family": "poisson", "power": 0.5}, "with family='poisson'"),
        ({"exposure": 1}, "and an exposure"),
        ({}, r"y has 1 negative value\(s\), which a Box–Cox transform does not allow"),
    ],
)
def test_bad_input_is_refused(options, message):
    X, y, _, _ = amounts("rain", 50)
    y[3] = -1
    with pytest.raises(ValueError, match=message):
        box_cox().set_params(**options).fit(X, y)
