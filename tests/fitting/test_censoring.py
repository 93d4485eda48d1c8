"""Readings that are known only to lie below or above a limit."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, Variogram, diagnostics

from cases import wave_field
from dense import DenseKriging, matern
from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")


def survey(n=200, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    field = wave_field(rng, 40, 1.5, n_waves=300)
    X = rng.uniform(0, 100, (n, 2))
    return field, X, field(X) + rng.normal(0, noise, n)


def dense_propagation(Sigma, F, y, sides):
    """Sequential expectation propagation: the stand-ins' values and variances, and the evidence."""
    values = y.copy()
    variances = 1.0 * (sides != 0)
    rows = np.flatnonzero(sides)
    for sweep in range(26):
        evidence = 0
        for row in rows:
            inverse = np.linalg.inv(Sigma + np.diag(variances))
            P = inverse - inverse @ F @ np.linalg.solve(F.T @ inverse @ F, F.T @ inverse)
            mean = values[row] - P[row] @ values / P[row, row]
            total = 1 / P[row, row]
            std = np.sqrt(total - variances[row])
            ends = np.sort([(y[row] - mean) / std, sides[row] * np.inf])
            shift, spread = stats.truncnorm.stats(*ends)
            shrinkage = max(1 - spread, 1e-8)
            evidence += stats.norm.logsf(sides[row] * (y[row] - mean) / std)
            evidence -= stats.norm.logpdf(values[row], mean, np.sqrt(total))
            if sweep == 25:  # the last one only adds up the evidence
                continue
            values[row] = mean + std * shift / shrinkage
            variances[row] = std**2 * spread / shrinkage
    determinants = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(F.T @ inverse @ F)[1]
    constant = (len(y) - F.shape[1]) * np.log(2 * np.pi)
    return values, variances, evidence + (determinants - values @ P @ values - constant) / 2


@pytest.fixture
def exact(all_neighbours, monkeypatch):
    set_sizes(
        monkeypatch,
        censoring_tolerance=1e-7,
        variogram_fit_neighbours=200,
        variogram_kriging_neighbours=(200,),
    )


@pytest.mark.usefixtures("exact")
@pytest.mark.parametrize("fine_scale", ["matern", "white"])
@pytest.mark.usefixtures("flat_slopes")
def test_the_posterior_is_that_of_dense_expectation_propagation(fine_scale):
    _, X, z = survey(50)
    X[40:] = X[:10]
    weight = np.resize([1, 2.5], 50)
    z[40:] = z[:10] + np.random.default_rng(1).normal(0, 0.3, 10)
    y = z.clip(np.quantile(z, 0.35) + np.linspace(0, 0.1, 50), np.quantile(z, 0.9))
    masks = {"left_censored": y > z, "right_censored": y < z}
    covariance = (
        FRKRegressor(n_knots=60, fine_scale=fine_scale, local_variance=False)
        .fit(X, z, weight)
        .covariance_
    )
    model = FRKRegressor(covariance=covariance).fit(X, y, weight, **masks)
    model.set_params(covariance="matern")  # by which the dense equations know a mesh
    plain = DenseKriging(model, X, y, weight)
    values, variances, evidence = dense_propagation(plain.Sigma, plain.F, y, np.sign(z - y))
    dense = DenseKriging(model, X, values, 1 / (1 / weight + variances / model.noise_variance_))
    new = np.vstack([X[:5], (X[:5] + X[5:10]) / 2])
    mean, covariance = dense.predict(new)
    for fitted in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(fitted.predict(new, True), [mean, covariance.diagonal() ** 0.5], atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(evidence, abs=1e-4)


@pytest.mark.usefixtures("exact")
def test_the_nugget_maximises_the_penalised_evidence():
    _, X, z = survey(50, noise=0.5)
    y = np.maximum(z, np.median(z))
    model = FRKRegressor(covariance=Variogram(1, 40, 1.5), trend="constant", tol=1e-8).fit(
        X, y, left_censored=y > z
    )
    field = matern(np.linalg.norm(X[:, None] - X, axis=2) / 40, 1.5)
    nugget = model.noise_variance_
    low, high = (
        dense_propagation(
            field + nugget * np.exp(step) * np.eye(50), np.ones((50, 1)), y, -1.0 * (y > z)
        )[2]
        for step in (-0.05, 0.05)
    )
    assert abs(high - low) / 0.1 < 1 / 6  # the most that the penalty's slope can be


def test_a_mostly_censored_field_is_mapped_better_than_by_half_the_limit():
    errors = []
    covered = []
    for seed in range(3):
        field, X, z = survey(seed=seed)
        limit = np.quantile(z, 0.7)
        new = survey(500, 9)[1]
        y = np.exp(1.5 * np.maximum(z, limit))
        is_below = z < limit
        model = GeneralizedFRKRegressor(family="box_cox", power=0)
        mean, std = clone(model).fit(X, y, left_censored=is_below).predict_latent(new, True)
        with pytest.warns(UserWarning, match="left_censored=mask|gross errors"):
            half = model.fit(X, y / (1 + is_below)).predict_latent(new)
        errors.append(np.std([mean, half] - 1.5 * field(new), axis=1))
        covered.append(np.mean(np.abs(mean - 1.5 * field(new)) < 1.96 * std))
    assert np.divide(*np.mean(errors, axis=0)) < 0.8
    assert np.mean(covered) > 0.88


def test_residuals_allow_for_the_limit_which_is_no_gross_error():
    _, X, z = survey(400)
    y = np.maximum(z, np.median(z))
    y[:3] = 50
    y[z.argmax()] = 80  # three high limits, and a mistake
    is_below = (y > z) & (y < 80)
    with pytest.warns(UserWarning, match="gross errors"):
        model = FRKRegressor().fit(X, y, left_censored=is_below)
    assert model.outliers_.tolist() == diagnostics.find_outliers(model).tolist() == [z.argmax()]
    residuals = np.delete(diagnostics.quantile_residuals(model, y), z.argmax())
    assert [residuals.mean(), residuals.std()] == pytest.approx([0, 1], abs=0.12)
    assert diagnostics.coverage_by_roughness(model).coverage.mean() == pytest.approx(0.95, abs=0.03)
    assert "censored rows" in model.summary()


def test_masks_pass_through_a_search_with_time_and_a_group():
    field, places, _ = survey(30)
    rng = np.random.default_rng(0)
    (station, day) = np.indices((30, 6)).reshape(2, -1)
    X = np.column_stack([places[station], day, rng.integers(3, size=180)])
    truth = field(X[:, :2]) + np.sin(day) + X[:, 3] % 2
    z = truth + rng.normal(0, 0.2, 180)
    model = FRKRegressor(time=2, effects={3: "group"}, n_knots=60)
    limit = np.quantile(z, 0.6)
    search = GridSearchCV(make_pipeline(FunctionTransformer(), model), {}, cv=2)
    search.fit(X, np.minimum(z, limit), frkregressor__right_censored=z > limit)
    assert np.sqrt(np.mean((search.predict(X) - truth)[z > limit] ** 2)) < 0.5 * np.std(truth)


def test_neither_the_order_of_the_rows_nor_a_mask_of_nothing_matters():
    _, X, z = survey(80)
    model = FRKRegressor(n_knots=60)
    y = np.maximum(z, np.median(z))
    expected = model.fit(X, y, left_censored=y > z).predict(X)
    assert_allclose(
        model.fit(X[::-1], -y[::-1], right_censored=(y > z)[::-1]).predict(X), -expected, atol=1e-5
    )
    assert_allclose(model.fit(X, z, left_censored=z > 99).predict(X), model.fit(X, z).predict(X))


def test_bad_masks_are_refused():
    _, X, z = survey(40)
    for model, masks, message in [
        (FRKRegressor(), {"left_censored": z[:9] > 0}, "each of the 40 rows"),
        (FRKRegressor(), {"right_censored": (z > 0) * 1}, "True or False"),
        (FRKRegressor(), {"left_censored": z > 0, "right_censored": z > 0}, "are both"),
        (FRKRegressor(), {"left_censored": z < 99}, "Every row is censored"),
        (FRKRegressor(noise_variance=0), {"left_censored": z < 0}, "nugget of 0"),
        (GeneralizedFRKRegressor(), {"left_censored": z < 0}, "family='box_cox'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, np.exp(z), **masks)
    with pytest.raises(ValueError, match="in memory"):
        FRKRegressor().fit(da.from_array(X), z, left_censored=z < 0)


def test_amounts_above_a_limit_keep_their_tail():
    _, X, z = survey(300)
    limit, high = np.exp(np.quantile(z, [0.65, 0.92]))
    model = GeneralizedFRKRegressor(family="box_cox", power=0)
    model.fit(X, np.minimum(np.exp(z), limit), right_censored=np.exp(z) > limit)
    assert 0.04 < model.predict_exceedance(X, high, include_noise=True).mean() < 0.13


@pytest.mark.parametrize("seed", range(2))
def test_limits_that_say_nothing_leave_the_noise_as_it_is(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (300, 2))
    is_vague = rng.random(300) < 0.1
    y = np.sin(X[:, 0]) * np.cos(X[:, 1] / 2) + rng.normal(0, 0.2, 300)
    model = FRKRegressor().fit(X, np.where(is_vague, 20, y), left_censored=is_vague)
    assert model.noise_variance_ == pytest.approx(0.04, rel=0.4)


@pytest.mark.parametrize("code", [0, -1, np.nan])
def test_a_non_detect_without_its_limit_is_refused(code):
    rng = np.random.default_rng(0)
    places = rng.random((50, 2))
    amounts = rng.lognormal(size=50)
    model = GeneralizedFRKRegressor(family="box_cox")
    is_below = amounts < 0.5
    with pytest.raises(ValueError, match="put each one's limit in y"):
        model.fit(places, np.where(is_below, code, amounts), left_censored=is_below)
