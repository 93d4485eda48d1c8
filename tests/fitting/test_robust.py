"""Gross errors are discounted, what is real is kept, and quantiles follow heavy tails."""

import warnings
from functools import partial

import dask.array as da
import numpy as np
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

from sklearn_frk import FRKRegressor, Variogram
from sklearn_frk._fitting.gross_errors.between_stations import BetweenStations
from sklearn_frk._fitting.nearest_kriging import NearestKriging
from sklearn_frk.exceptions import ModelWarning

from cases import GEOMETRIES, make_case, square_knots, wave_field
from dense import DenseKriging
from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings("ignore:.*look like gross errors")


def survey(n=1000, noise=0.05, smoothness=1.5, seed=0):
    rng = np.random.default_rng(seed)
    field = wave_field(rng, 4, smoothness, n_waves=300)
    X = rng.uniform(0, 10, (n, 2))
    return X, field(X) + rng.normal(0, noise, n), field


def mistyped(y, count, seed=0):
    rng = np.random.default_rng(seed)
    y = y.copy()
    wrong = np.sort(rng.choice(len(y), count, replace=False))
    y[wrong] += y.std() * rng.uniform(2, 6, count) * rng.choice([-1, 1], count)
    return y, wrong


def discounted(X, y, weight=None, **options):
    """The ``outliers_`` of a default fit. Its advice on other matters is not under test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return FRKRegressor(**options).fit(X, y, weight).outliers_


def rates(trial, n_seeds, **options):
    """The recall and the false-alarm rate of ``outliers_``, pooled over seeds.

    ``trial`` maps a seed to X, y and the rows that are wrong.
    """
    is_wrong = []
    is_found = []
    for seed in range(n_seeds):
        X, y, wrong = trial(seed)
        rows = np.arange(len(y))
        is_wrong.extend(np.isin(rows, wrong))
        is_found.extend(np.isin(rows, discounted(X, y, **options)))
    is_wrong = np.array(is_wrong)
    is_found = np.array(is_found)
    return is_found[is_wrong].mean(), is_found[~is_wrong].mean()


def mistyped_survey(seed, n=400, count=4):
    X, y, _ = survey(n, seed=seed)
    typed, wrong = mistyped(y, count, seed)
    return X, typed, wrong


def test_kriging_from_the_nearest_rows_is_ordinary_kriging():
    rng = np.random.default_rng(0)
    points = rng.random((60, 3))
    values = rng.normal(size=(60, 2))
    weight = rng.uniform(1, 3, 60)
    points[1] = points[0]
    kriging = NearestKriging.of(points, weight).without(np.array([5, 6])).fitted(values)
    errors, std = kriging.errors(values, np.arange(8))
    noise = kriging.nugget * stats.gmean(weight) / weight
    C = -((cdist(points, points) / kriging.unit) ** 1.5) + np.diag(noise)
    for row in range(8):
        near = [i for i in cdist(points[[row]], points)[0].argsort() if i not in (row, 5, 6)][:12]
        system = np.pad(C[np.ix_(near, near)], (0, 1), constant_values=1)
        system[-1, -1] = 0
        right = np.append(C[near, row], 1)
        solved = np.linalg.solve(system, right)
        assert_allclose(errors[row], values[row] - solved[:-1] @ values[near], atol=1e-6)
        assert std[row, 0] ** 2 == pytest.approx(C[row, row] - solved @ right, rel=1e-6)


def test_between_stations_a_row_gets_the_closest_row_of_each_nearest_other_station():
    rng = np.random.default_rng(0)
    centres = rng.random((20, 2))
    stations = rng.permutation(100) % 20
    points = np.column_stack([rng.random(100), centres[stations]])
    distrusted = np.union1d(np.flatnonzero(stations == 3), [0, 1])
    kriging = BetweenStations.like(NearestKriging.of(points, np.ones(100)), centres, stations)
    found = kriging.without(distrusted).nearest(np.arange(100))
    distances = cdist(points, points)
    distances[:, distrusted] = np.inf
    for row, own in enumerate(stations):
        near = [k for k in cdist(centres, centres)[own].argsort() if k not in (own, 3)][:12]
        expected = [np.where(stations == k, distances[row], np.inf).argmin() for k in near]
        assert found[row].tolist() == expected


def test_the_fit_is_the_dense_model_of_the_other_rows():
    X, y, _ = make_case(noise=0.1)
    weight = np.random.default_rng(0).uniform(0.5, 2, 300)
    wrong = [17, 200]
    y[wrong] += [9, -40]
    with pytest.warns(UserWarning, match=r"^2 row.*position 200, reads .*robust=False") as heard:
        model = FRKRegressor(n_knots=80, fine_scale="white").fit(X, y, weight)
    assert len(heard) == 1
    assert model.outliers_.tolist() == wrong
    assert "2 row(s) were discounted as gross errors: 17, 200." in model.summary()
    rest = [np.delete(part, wrong, axis=0) for part in (X, y, weight)]
    dense = DenseKriging(model, *rest, np.ones(298))
    expected, covariance = dense.predict(X[wrong])
    # Each has an effect of its own, whose deviation is its disagreement.
    with_effect = covariance + np.diag((y[wrong] - expected) ** 2)
    assert_allclose(model.predict(X[wrong], True), [expected, np.diag(with_effect) ** 0.5], 1e-6)
    assert_allclose(model.predict(X[wrong], return_cov=True)[1], with_effect, 1e-6, atol=1e-8)
    # With so large a variance, the rest of the map is as if the rows had been kept.
    v_fine = np.where(np.isin(np.arange(300), wrong), 1e10, 1)
    beside = X[wrong] + 0.01
    kept, kept_covariance = DenseKriging(model, X, y, weight, v_fine).predict(beside)
    assert_allclose(model.predict(beside, True), [kept, np.diag(kept_covariance) ** 0.5], 1e-5)
    mean, std = model.loo_predict(return_std=True, include_noise=True)
    assert_allclose(mean[wrong], expected, rtol=1e-6)
    assert_allclose(std[wrong] ** 2, np.diag(covariance) + dense.noise / weight[wrong], rtol=1e-6)
    without = FRKRegressor(n_knots=80, fine_scale="white", robust=False).fit(*rest)
    assert_allclose(model.predict(X), without.predict(X), rtol=1e-6)


@pytest.mark.parametrize("count", [2, 20])
@pytest.mark.mostly_slow
def test_a_precise_map_is_as_good_as_without_the_errors(count):
    X, y, field = survey(noise=0.01)
    typed, wrong = mistyped(y, count)
    new = np.random.default_rng(1).uniform(0, 10, (1000, 2))
    models = FRKRegressor().fit(X, y), FRKRegressor().fit(X, typed)
    clean, ours, kept = (
        np.linalg.norm(model.predict(new) - field(new))
        for model in (*models, FRKRegressor(robust=False).fit(X, typed))
    )
    assert models[1].fine_scale_ == "matern"
    assert_array_equal(models[1].outliers_, wrong)
    assert ours < 1.05 * clean < kept / 1.5


@pytest.mark.parametrize("count", [1, 4, 20])
@pytest.mark.mostly_slow
def test_mistakes_are_found_and_sound_rows_are_kept(count):
    recall, false_alarms = rates(partial(mistyped_survey, count=count), n_seeds=6)
    assert recall >= 0.9
    assert false_alarms <= 0.001


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.mostly_slow
def test_in_every_geometry_with_a_covariate(geometry):
    X, y, options = make_case(geometry, n=1500, noise=0.1)
    assert not len(discounted(X, y, **options))
    typed, wrong = mistyped(y, 15)
    assert_array_equal(discounted(X, typed, **options), wrong)


@pytest.mark.parametrize("size", [1e3, 1.7e6, 3.7e30])
@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:These look like fill")
def test_an_enormous_error_hides_no_other_and_blames_no_neighbour(size):
    X, y, _ = survey()
    typed, wrong = mistyped(y, 6)
    typed[wrong[0]] = size
    assert_array_equal(discounted(X, typed), wrong)


@pytest.mark.parametrize("noise", [0, 0.02, 1])
@pytest.mark.parametrize("layout", ["even", "clustered", "lines", "grid"])
@pytest.mark.mostly_slow
def test_clean_gaussian_data_lose_no_row(layout, noise):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        n = [40, 150, 900][seed % 3]
        X = {
            "even": rng.uniform(0, 10, (n, 2)),
            "clustered": rng.uniform(0, 10, (n // 8, 2))[rng.integers(n // 8, size=n)]
            + rng.normal(0, 0.1, (n, 2)) * rng.lognormal(size=(n, 1)),
            "lines": np.column_stack([np.arange(n) % 6 * 2, np.linspace(0, 10, n)]),
            "grid": square_knots(int(n**0.5), int(n**0.5), 10, 10),
        }[layout]
        field = wave_field(rng, 4, [0.5, 1.5, 2.5, 2.5][seed // 3], n_waves=200)
        y = field(X) + rng.normal(0, noise, len(X))
        assert not len(discounted(X, y, fine_scale="white", n_knots=60))


@pytest.mark.parametrize("shape", ["step", "peak"])
@pytest.mark.mostly_slow
def test_a_hot_spot_that_its_neighbours_confirm_is_kept(shape):
    X, y, _ = survey()
    rank = cdist(X[:1], X)[0].argsort().argsort()
    y += 8 * ((rank < 4) if shape == "step" else np.exp(-rank / 2.5))
    y[500] += 8
    for robust in ("auto", True):
        assert discounted(X, y, robust=robust).tolist() == [500]


def test_a_cliff_is_no_error():
    for seed in range(4):
        X, y, _ = survey(600, seed=seed)
        assert not len(discounted(X, y + 8 * (X[:, 0] > 5)))


def test_v_fine_says_how_far_off_a_row_may_be():
    X, y, _ = survey()
    v_fine = np.where(np.arange(1000) % 20, 1, 400.0)
    y += np.random.default_rng(0).normal(0, 0.1 * v_fine**0.5)
    with pytest.warns(UserWarning, match="gross errors"):
        FRKRegressor(n_knots=60).fit(X, y)
    assert not len(FRKRegressor(n_knots=60).fit(X, y, v_fine=v_fine).outliers_)


@pytest.mark.filterwarnings("ignore:These look like fill")
def test_a_long_tail_is_kept_but_an_error_in_it_is_found():
    X, y, _ = survey(noise=0.7)
    amounts = np.exp(1.3 * y)
    assert not len(FRKRegressor(n_knots=100).fit(X, amounts).outliers_)
    assert not len(discounted(X, amounts, power=None))
    assert len(discounted(X, amounts, power=None, robust=True))
    assert not len(discounted(X, np.maximum(amounts - 3, 0)))
    assert discounted(X, np.maximum(amounts - 3, 0) + 1.7e6 * (np.arange(1000) == 7)).tolist() == [
        7
    ]
    amounts[[3, 4]] = -731, 2.3e7
    assert discounted(X, amounts).tolist() == [3, 4]
    precise = np.exp(survey(noise=0.01)[1])
    precise[precise.argsort()[500]] *= 10
    assert discounted(X, precise).tolist() == [survey(noise=0.01)[1].argsort()[500]]


@pytest.mark.filterwarnings("error:y is never negative")
def test_amounts_whose_intervals_are_possible_get_no_advice():
    X, y, _ = survey(noise=0.01)
    for amounts in (np.exp(y / 1.5), y + 5):
        mean, std = FRKRegressor(n_knots=100).fit(X, amounts).loo_predict(True, True)
        assert np.mean(mean < 1.96 * std) < 0.2


def test_a_weight_says_how_far_off_a_row_may_be():
    X, y, _ = survey(noise=0.1)
    weight = np.ones(1000)
    y[:2] += 5
    weight[0] = 1e-3
    assert discounted(X, y, weight).tolist() == [1]
    weight[1] = 0
    assert not len(discounted(X, y, weight))


def test_neither_replicates_nor_copies_bear_each_other_out():
    X, y, _ = survey(300)
    y[7] += 6
    X = X.repeat(3, axis=0)
    y = y.repeat(3) + np.random.default_rng(0).normal(0, 0.05, 900)
    y[100] += 4
    assert discounted(X, y).tolist() == [21, 22, 23, 100]
    copied = np.append(np.arange(900), [100, 100])
    assert discounted(X[copied], y[copied]).tolist() == [21, 22, 23, 100, 900, 901]


@pytest.mark.parametrize(("offset", "is_faulty"), [(1.5, False), (8, True)])
def test_with_time_and_a_station_that_is_always_high(offset, is_faulty):
    def network(seed):
        places, level, _ = survey(40, seed=seed)
        level[0] += offset
        X = np.column_stack([np.tile(places, (30, 1)), np.arange(30).repeat(40)])
        noise = np.random.default_rng(seed).normal(0, 0.1, 1200)
        y = np.tile(level, 30) + np.sin(X[:, 2] / 4 + X[:, 0] / 5) + noise
        typed, wrong = mistyped(y, 8, seed)
        if is_faulty:
            wrong = np.union1d(wrong, np.arange(0, 1200, 40))
        return X, typed, wrong

    recall, false_alarms = rates(network, n_seeds=3, time=2, n_knots=60)
    assert recall >= 0.9
    assert false_alarms <= 0.001


def test_any_column_of_y_and_neither_order_nor_units():
    X, y, _ = survey()
    typed, wrong = mistyped(y, 5)
    assert_array_equal(discounted(X, np.column_stack([-y, typed])), wrong)
    order = np.random.default_rng(0).permutation(1000)
    assert_array_equal(np.sort(order[discounted(1e3 * X[order], 7 - 1e-9 * typed[order])]), wrong)


def test_rounded_readings_that_mostly_tie():
    X, y, _ = survey()
    assert not len(discounted(X, np.rint(y / 3 + np.random.default_rng(0).normal(0, 0.1, 1000))))


def test_rows_in_several_chunks(monkeypatch):
    set_sizes(monkeypatch, row_chunk=499)
    X, y, _ = survey()
    typed, wrong = mistyped(y, 9)
    assert_array_equal(discounted(X, typed), wrong)


def test_on_dask(scheduler):
    X, y, _ = survey(2400)
    typed, wrong = mistyped(y, 12)
    model = FRKRegressor(n_knots=100, fine_scale="white")
    expected = model.fit(X, typed).predict(X[:50] + 0.01, True)
    model.fit(da.from_array(X, (900, 2)), da.from_array(typed, 900))
    assert_array_equal(model.outliers_, wrong)
    assert_allclose(model.predict(X[:50] + 0.01, True), expected, atol=1e-7)


def test_a_given_covariance_is_robust_too():
    X, y, _ = survey(400)
    typed, _ = mistyped(y, 3)
    model = FRKRegressor().fit(X, typed)
    assert len(model.outliers_)
    again = FRKRegressor(covariance=model.covariance_).fit(X, typed)
    assert_allclose(again.predict(X + 0.1), model.predict(X + 0.1), atol=1e-6)
    assert_array_equal(discounted(X, typed, covariance=Variogram(), robust=True), model.outliers_)


@pytest.mark.parametrize("options", [{"covariance": Variogram()}, {"method": "em"}], ids=str)
def test_a_textbooks_model_keeps_gross_errors_and_warns(options):
    X, y, _ = survey(400)
    typed, _ = mistyped(y, 3)
    with pytest.warns(UserWarning, match="They are kept"):
        model = FRKRegressor(**options).fit(X, typed)
    assert not len(model.outliers_)
    assert_allclose(
        model.predict(X), FRKRegressor(robust=False, **options).fit(X, typed).predict(X)
    )


@pytest.mark.parametrize(
    "options", [{"covariance": "unstructured"}, {"knots": square_knots(6, 6, 10, 10)}]
)
def test_the_papers_model_is_robust_only_on_request(options):
    X, y, _ = mistyped_survey(seed=0)
    assert not len(discounted(X, y, method="em", **options))
    recall, false_alarms = rates(mistyped_survey, n_seeds=6, method="em", robust=True, **options)
    assert recall >= 0.9
    assert false_alarms <= 0.001


def test_bad_requests_are_refused():
    X, y, _ = survey(50)
    with pytest.raises(ValueError, match="robust must be one of 'auto', True, False"):
        FRKRegressor(robust="yes").fit(X, y)
    with pytest.raises(ValueError, match="robust=True needs rows that are points"):
        FRKRegressor(robust=True).fit(GeoSeries.from_xy(*X.T).buffer(0.2), y)


def test_quantiles_follow_heavy_tails():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (13_000, 2))
    y = np.sin(X[:, 0]) + 0.3 * rng.standard_t(4, len(X))
    levels = np.array([0.002, 0.25, 0.75, 0.998])
    shares = {}
    for robust in (False, "auto"):
        model = FRKRegressor(n_knots=60, fine_scale="white", robust=robust).fit(X[:3000], y[:3000])
        quantiles = model.predict_quantiles(X[3000:], levels, include_noise=True)
        shares[robust] = np.mean(y[3000:, None] < quantiles, axis=0)
    assert shares[False][2] - shares[False][1] > 0.57
    assert shares[False][0] + 1 - shares[False][3] > 0.011
    assert_allclose(shares["auto"], levels, atol=0.02)
    assert shares["auto"][0] + 1 - shares["auto"][3] < 0.008

    degrees = model._posterior.model.observation.degrees
    assert f"{degrees:.2g}" in model.summary()
    mean, std = model.predict(X[3000:], True, include_noise=True)
    student = stats.t(degrees, mean, std / stats.t.std(degrees))
    assert_allclose(quantiles.T, student.ppf(levels[:, None]), atol=1e-7)
    hidden = stats.norm(*model.predict(X[:9], True))
    assert_allclose(model.predict_quantiles(X[:9], 0.9)[:, 0], hidden.ppf(0.9))
