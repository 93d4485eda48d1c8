"""Each automatic stage of a fit, and the failure that it prevents.

Every test fits the same simulated data with the stage and without it. A stage that has no such
test should be removed.
"""

from unittest.mock import patch

import numpy as np
import pytest
import shapely
from geopandas import GeoSeries

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor
from sklearn_frk._likelihood.likelihood import GaussianSolver
from sklearn_frk.metrics import coverage
from sklearn_frk.simulation import bisquare_basis, matern_covariance

from cases import square_knots, wave_field

pytestmark = pytest.mark.slow


def unchanged(first, *_):
    return first


def with_and_without(stage, trial, n_seeds, stand_in=unchanged):
    """The scores of a trial by default, and with a stage replaced. Seeds are on the last axis."""

    def scores():
        return np.transpose([trial(np.random.default_rng(seed)) for seed in range(n_seeds)])

    default = scores()
    with patch(f"sklearn_frk._fitting.{stage}", stand_in):
        return default, scores()


def square(rng, count):
    return rng.uniform(0, 100, (count, 2))


def read(rng, field, X, noise):
    return field(X) + rng.normal(0, noise, len(X))


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def covered(model, X, y):
    return coverage(y, *model.predict(X, return_std=True, include_noise=True))


def survey_lines(rng, smoothness):
    """A fit to close, precise readings on lines across an isotropic field, and its coverage."""
    along = np.linspace(0, 100, 150)
    sways = 0.3 * np.sin(along * rng.uniform(0.03, 0.1, (12, 1)) + rng.uniform(0, 6, (12, 1)))
    X = np.column_stack([(np.linspace(0, 100, 12)[:, None] + sways).ravel(), np.tile(along, 12)])
    field = wave_field(rng, 12, smoothness)
    new = square(rng, 1000)
    model = FRKRegressor().fit(X, read(rng, field, X, 0.02))
    return model, covered(model, new, read(rng, field, new, 0.02))


def test_learnt_scales_suit_a_section_whose_layers_are_long_and_thin():
    def error(rng):
        field = wave_field(rng, 1, 1.5, stretch=(6000, 3))
        X, new = rng.uniform(0, [2000, 50], (2, 400, 2))
        return rmse(FRKRegressor().fit(X, read(rng, field, X, 0.1)).predict(new), field(new))

    default, without = with_and_without(
        "choices.axis_scales._learn_scales", error, 4, lambda data, _: data.geometry
    )
    assert default.mean() < 0.15
    assert without.mean() > 1.25 * default.mean()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_mistyped_rows_do_not_spoil_the_map():
    def error(rng):
        field = wave_field(rng, 40, 1.5)
        X = square(rng, 400)
        new = square(rng, 500)
        y = 10 + read(rng, field, X, 0.1)
        y[:4] *= 10
        return rmse(FRKRegressor().fit(X, y).predict(new), 10 + field(new))

    default, without = with_and_without("gross_errors.suspects._suspects", error, 2, lambda *_: [])
    assert default.mean() < 0.2
    assert without.mean() > 3 * default.mean()


def test_a_height_axis_follows_an_effect_that_is_not_linear():
    def error(rng):
        places = square(rng, 900)
        height = wave_field(rng, 8, 1.5)(places)
        truth = wave_field(rng, 60, 1.5)(places) - height + np.sin(2 * height)
        X = np.column_stack([places, height])
        y = truth + rng.normal(0, 0.1, 900)
        return rmse(FRKRegressor(coords=[0, 1]).fit(X[:400], y[:400]).predict(X[400:]), truth[400:])

    default, without = with_and_without(
        "choices.first_model.possible_heights", error, 2, lambda *_: []
    )
    assert default.mean() < 0.25
    assert without.mean() > 2 * default.mean()


def test_a_white_delta_maps_noisy_data_as_well_in_fewer_solves():
    def error_and_solves(rng):
        field = wave_field(rng, 30, 1.5)
        X = square(rng, 1000)
        new = square(rng, 500)
        solve = GaussianSolver.__call__
        with patch.object(GaussianSolver, "__call__", autospec=True, side_effect=solve) as spy:
            model = FRKRegressor().fit(X, read(rng, field, X, 1.0))
        return rmse(model.predict(new), field(new)), spy.call_count

    (error, solves), (error_without, solves_without) = with_and_without(
        "choices.first_model.is_correlated", error_and_solves, 3, lambda *_: True
    )
    assert error.mean() < 1.02 * error_without.mean() < 0.45
    assert solves_without.sum() > 1.5 * solves.sum()


def test_the_smoothness_keeps_intervals_honest_between_survey_lines():
    default, without = with_and_without(
        "choices.pilot.Pilot.best",
        lambda rng: survey_lines(rng, 2.5)[1],
        5,
        lambda pilot: pilot.fit(1.5),
    )
    assert default.mean() == pytest.approx(0.95, abs=0.025)
    assert without.mean() < default.mean() - 0.02


def test_survey_lines_give_an_isotropic_field_no_direction():
    def ratio_and_coverage(rng):
        model, share = survey_lines(rng, 2.5)
        return model.anisotropy_ratio_.max(), share

    (ratio, share), (ratio_without, share_without) = with_and_without(
        "choices.pilot.Pilot.with_directions", ratio_and_coverage, 8, lambda _, fit: fit.model
    )
    assert np.median(ratio) == 1
    assert share.mean() == pytest.approx(0.95, abs=0.025)
    assert np.median(ratio_without) > 2
    assert share_without.min() < 0.85 < share.min()


def test_exact_means_of_a_few_areas_are_not_smoothed_as_noise():
    frame = shapely.box(0, 0, 100, 100)

    def errors_and_coverage(rng):
        field = wave_field(rng, 25, 1.0, n_waves=500)
        nodes = square(rng, 8000)
        new = square(rng, 400)
        cells = shapely.voronoi_polygons(shapely.multipoints(square(rng, 60)), extend_to=frame)
        cells = shapely.intersection(shapely.get_parts(cells), frame)
        values = field(nodes)
        y = np.array([values[shapely.contains_xy(cell, *nodes.T)].mean() for cell in cells])
        model = FRKRegressor().fit(GeoSeries(cells), y)
        mean, std = model.predict(GeoSeries.from_xy(*new.T), return_std=True)
        of_areas = rmse(model.predict(GeoSeries(cells)), y)
        return of_areas, rmse(mean, field(new)), coverage(field(new), mean, std)

    default, without = with_and_without("fit.shrink_areal_noise", errors_and_coverage, 12)
    (of_areas, of_points, share) = default.mean(axis=1)
    without = without.mean(axis=1)
    assert of_areas < 0.03 < without[0]
    assert share == pytest.approx(0.95, abs=0.03)
    assert without[1] > of_points


def test_the_local_variance_keeps_intervals_honest_in_smooth_and_rough_parts():
    def coverages(rng):
        X = square(rng, 3000)
        detail = read(rng, wave_field(rng, 8, 1.0), X, 0.3)
        y = wave_field(rng, 60, 2.5)(X) + detail * np.exp(X[:, 0] / 40 - 2)
        model = FRKRegressor().fit(X[:1000], y[:1000])
        X = X[1000:]
        y = y[1000:]
        return [covered(model, X[part], y[part]) for part in (X[:, 0] < 25, X[:, 0] > 75)]

    default, (smooth, rough) = with_and_without("fit.with_local_variance", coverages, 2)
    assert default.mean(axis=1) == pytest.approx(0.95, abs=0.03)
    assert smooth.mean() > 0.99
    assert rough.mean() < 0.87


@pytest.mark.filterwarnings("ignore:.*[Nn]o spatial signal")
def test_the_allowance_keeps_the_intervals_of_small_samples_honest():
    def share(rng):
        field = wave_field(rng, 50, 1.5, n_waves=300)
        X = square(rng, 40)
        new = square(rng, 500)
        model = FRKRegressor().fit(X, read(rng, field, X, 0.3))
        return covered(model, new, read(rng, field, new, 0.3))

    default, without = with_and_without("fit.inflate_variances", share, 24)
    assert default.mean() == pytest.approx(0.95, abs=0.02)
    assert without.mean() < 0.93


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_heavy_tails_keep_central_intervals_from_holding_too_much():
    def share(rng):
        X = square(rng, 4000)
        y = wave_field(rng, 60, 2.5, n_waves=300)(X) + 0.3 * rng.standard_t(3, 4000)
        model = FRKRegressor().fit(X[:1000], y[:1000])
        low, high = model.predict_quantiles(X[1000:], [0.25, 0.75], include_noise=True).T
        return np.mean((low < y[1000:]) & (y[1000:] < high))

    default, without = with_and_without("fit.with_tails", share, 3)
    assert default.mean() == pytest.approx(0.5, abs=0.04)
    assert without.mean() > 0.58


@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_the_tilt_keeps_the_total_of_amounts_whose_logs_are_not_normal():
    def share_of_total(rng):
        X = square(rng, 1200)
        mean = np.exp(wave_field(rng, 30, 1.5)(X) / 2)
        model = GeneralizedFRKRegressor(family="box_cox", power=0)
        model.fit(X[:600], rng.gamma(0.5, 2 * mean[:600]))
        return model.predict(X[600:]).sum() / mean[600:].sum()

    default, without = with_and_without("fit.correct_totals", share_of_total, 3)
    assert default.mean() == pytest.approx(1, abs=0.15)
    assert without.mean() > 1.6


def test_the_tilt_keeps_the_total_of_counts_with_empty_places_and_no_peaks():
    def share_of_total(rng):
        field = wave_field(rng, 15, 1.5)
        X = square(rng, 600)
        new = square(rng, 1000)
        model = GeneralizedFRKRegressor().fit(X, rng.poisson(50 * (field(X) > 0)))
        return model.predict(new).sum() / np.sum(50 * (field(new) > 0))

    default, without = with_and_without("fit.correct_totals", share_of_total, 2)
    assert default.mean() == pytest.approx(1, abs=0.25)
    assert without.mean() > 2


@pytest.mark.parametrize("b", [0.6, 2.5])
def test_the_search_finds_a_b_beyond_the_nearest_peak(b):
    knots = square_knots(6, 6, 100, 100)

    def b_and_error(rng):
        X = square(rng, 600)
        eta = np.linalg.cholesky(matern_covariance(knots, scale=40)) @ rng.normal(size=len(knots))
        truth = bisquare_basis(X, [knots], b=b) @ eta
        model = FRKRegressor(knots=[knots]).fit(X[:300], truth[:300] + rng.normal(0, 0.3, 300))
        return model.b_, rmse(model.predict(X[300:]), truth[300:])

    (found, error), (found_without, error_without) = with_and_without(
        "fit.at_the_best_peak_in_b", b_and_error, 4
    )
    assert found == pytest.approx(b, rel=0.1)
    assert np.median(np.abs(found_without / b - 1)) > 0.2
    assert error_without.mean() > 1.5 * error.mean()
