"""SpatialKFold."""

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from numpy.testing import assert_array_equal
from scipy.spatial import KDTree
from sklearn.model_selection import GridSearchCV

from sklearn_frk import FRKRegressor
from sklearn_frk.model_selection import SpatialKFold


def farms(seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 100, (60, 2)).repeat(8, axis=0) + rng.normal(0, 0.05, (480, 2))


def folds_of(X, y=None, **options):
    folds = np.full(len(X), -1)
    for fold, (train, test) in enumerate(SpatialKFold(**options).split(X, y)):
        assert len(train) + len(test) == len(X)
        folds[test] = fold
    assert folds.min() == 0
    return folds


def held_out_distance(X, folds):
    parts = [KDTree(X[folds != k]).query(X[folds == k])[0] for k in range(folds.max() + 1)]
    return np.median(np.concatenate(parts))


@pytest.mark.parametrize("layout", ["even", "farms", "lines"])
def test_held_out_places_lie_as_far_as_the_maps(layout):
    rng = np.random.default_rng(0)
    lines = np.column_stack([np.repeat(np.arange(11) * 10, 200), rng.uniform(0, 100, 2200)])
    X = {"even": rng.uniform(0, 100, (500, 2)), "farms": farms(), "lines": lines}[layout]
    goal = np.median(KDTree(X).query(rng.uniform(5, 95, (2000, 2)))[0])
    assert 0.7 < held_out_distance(X, folds_of(X)) / goal < 1.6


def test_targets_set_the_distance():
    X = farms()
    beside = X + np.random.default_rng(1).normal(0, 0.02, X.shape)
    assert held_out_distance(X, folds_of(X, targets=beside)) < 0.1
    even = np.random.default_rng(0).uniform(0, 100, (2000, 2))
    assert held_out_distance(even, folds_of(even, targets=even / 20 + [103, 50])) > 4


def test_some_targets_at_the_datas_own_places_do_not_hide_the_others():
    X = farms()
    targets = np.vstack([X[:300], np.random.default_rng(0).uniform(0, 100, (700, 2))])
    goal = np.median(KDTree(X).query(targets)[0])
    assert held_out_distance(X, folds_of(X, targets=targets)) > 0.7 * goal


@pytest.mark.parametrize("seed", range(5))
def test_a_study_area_is_filled_though_a_farm_lies_at_its_centroid(seed):
    X = farms(seed)
    X[:8] += 50 - X[0]
    nodes = np.mgrid[1:100:2, 1:100:2].reshape(2, -1).T
    goal = np.median(KDTree(X).query(nodes)[0])
    folds = folds_of(X, targets=geopandas.GeoSeries([shapely.box(0, 0, 100, 100)]))
    assert 0.7 < held_out_distance(X, folds) / goal < 1.6


def test_a_study_area_gives_the_same_folds_in_any_form():
    X = farms()
    halves = [shapely.box(0, 0, 30, 100), shapely.box(31, 0, 100, 100)]
    expected = folds_of(X, targets=geopandas.GeoSeries(halves))
    frame = geopandas.GeoDataFrame({"name": ["west", "east"]}, geometry=halves)
    for targets in halves[::-1], shapely.MultiPolygon(halves), frame:
        assert_array_equal(folds_of(X, targets=targets), expected)


def test_polygons_count_by_their_area_and_not_in_their_holes():
    X = farms()
    yards = shapely.buffer(shapely.points(X[::8]), 0.1)
    assert held_out_distance(X, folds_of(X, targets=yards)) < 0.1
    assert held_out_distance(X, folds_of(X, targets=[*yards, shapely.box(0, 0, 100, 100)])) > 4
    even = np.random.default_rng(0).uniform(0, 100, (2000, 2))
    margin = shapely.box(-10, -10, 110, 110) - shapely.box(-2, -2, 102, 102)
    assert held_out_distance(even, folds_of(even, targets=margin)) > 4


def test_lines_and_sets_of_points_do_not_count_as_their_centroids():
    X = farms()
    ring = shapely.Point(X[0]).buffer(20).exterior
    for targets in [ring], [shapely.MultiPoint(ring.coords)], [ring, ring, shapely.Point(X[0])]:
        assert held_out_distance(X, folds_of(X, targets=targets)) > 1


@pytest.mark.parametrize("crs", [4326, 3832])
def test_a_study_area_across_the_date_line_is_filled_in_any_crs(crs):
    X = farms()
    X[:8] += 50 - X[0]
    lon, lat = (X / 20 + [177.5, -2.5]).T
    plots = geopandas.GeoSeries.from_xy((lon + 180) % 360 - 180, lat, crs=4326)
    area = geopandas.GeoSeries([shapely.box(177.5, -2.5, -177.5, 2.5)], crs=4326).to_crs(crs)
    on_plane = held_out_distance(X, folds_of(X, targets=shapely.box(0, 0, 100, 100)))
    assert held_out_distance(X, folds_of(plots, targets=area)) == pytest.approx(on_plane, rel=0.2)


def test_polygons_on_the_sphere_count_by_their_true_area():
    X = np.random.default_rng(0).uniform(0, 10, (1000, 2))
    polar = shapely.box(0, 89.5, 100, 90)  # half as large as the other in degrees
    options = {"metric": "great_circle", "targets": [shapely.box(0, 0, 10, 10), polar]}
    assert held_out_distance(X, folds_of(X, **options)) < 0.25


def patchy_species(seed):
    """Plots on farms, and a species that lives on nine neighbouring farms."""
    X = farms(seed)
    _, homes = KDTree(X[::8]).query([40, 60], 9)
    is_home = np.isin(np.arange(len(X)) // 8, homes)
    return X, is_home & (np.random.default_rng(seed).random(len(X)) < 0.5)


@pytest.mark.parametrize("seed", range(5))
def test_every_fold_holds_a_rare_species_and_keeps_its_distance(seed):
    X, is_present = patchy_species(seed)
    folds = folds_of(X, is_present)
    assert set(folds[is_present]) == set(range(5))
    assert 0.7 < held_out_distance(X, folds) / held_out_distance(X, folds_of(X)) < 1.4
    assert np.bincount(folds).min() > 70
    order = np.random.default_rng(0).permutation(len(X))
    names = pd.Series(np.where(is_present, "present", "absent"), dtype="category")
    assert_array_equal(folds_of(X[order], names[order]), folds[order])


def test_several_rare_classes_are_spread_as_far_as_their_places_allow():
    X = np.random.default_rng(0).uniform(0, 100, (300, 2))
    soil = np.repeat(["peat", "chalk", "silt", "clay"], [5, 5, 3, 287])
    folds = folds_of(X, soil)
    assert [len(set(folds[soil == name])) for name in ("peat", "chalk", "silt")] == [5, 5, 3]


def test_neither_a_quantity_nor_a_class_on_one_farm_changes_the_folds():
    X = farms()
    for y in X[:, 0], X[:, 0].astype(int), X, np.arange(len(X)) < 8:
        assert_array_equal(folds_of(X, y), folds_of(X))


def test_any_table_in_any_order_gets_the_same_folds_and_places_stay_whole():
    X = farms()[::4].repeat(3, axis=0)
    expected = folds_of(X)
    order = np.random.default_rng(0).permutation(len(X))
    assert not np.ptp(expected.reshape(-1, 3), axis=1).any()
    assert_array_equal(folds_of(X[order]), expected[order])
    frame = pd.DataFrame({"soil": "clay", "x": X[:, 0], "y": X[:, 1], "z": np.arange(len(X))})
    assert_array_equal(folds_of(frame, coords=["x", "y", "z"]), expected)
    assert_array_equal(folds_of(polars.from_pandas(frame), coords=["x", "y"]), expected)
    points = geopandas.GeoDataFrame(frame[["soil"]], geometry=geopandas.points_from_xy(*X.T))
    assert_array_equal(folds_of(points), expected)


def test_farms_stay_whole_across_the_date_line():
    X = farms() / 10 + [175, 0]
    X[:, 0] = (X[:, 0] + 180) % 360 - 180
    assert np.ptp(folds_of(X, metric="great_circle").reshape(60, 8), axis=1).astype(bool).sum() < 3


@pytest.mark.parametrize("longitude", [-100, 175])
def test_distances_on_the_sphere_do_not_depend_on_the_longitude(longitude):
    X = farms()
    degrees = X / 10 + [longitude, -5]
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    on_sphere = held_out_distance(X, folds_of(degrees, metric="great_circle"))
    assert on_sphere == pytest.approx(held_out_distance(X, folds_of(X)), rel=0.2)


def test_a_stray_place_changes_neither_the_distances_nor_the_sizes():
    X = np.vstack([np.random.default_rng(0).uniform(0, 100, (500, 2)), [5000, 5000]])
    folds = folds_of(X)
    assert np.ptp(np.bincount(folds)) < 10
    assert held_out_distance(X, folds) < 1.2 * held_out_distance(X[:-1], folds_of(X[:-1]))


def test_distances_that_cannot_be_matched_are_warned_of():
    rng = np.random.default_rng(0)
    town = rng.normal(50, 1, (900, 2))
    X = np.vstack([town, rng.uniform(0, 100, (40, 2))])
    with pytest.warns(UserWarning, match="scores will flatter the map"):
        assert np.bincount(folds_of(X)).min() > 18
    assert held_out_distance(X, folds_of(X, targets=town + 0.02)) < 0.1


def test_a_search_needs_no_groups():
    X = farms()[::3]
    search = GridSearchCV(FRKRegressor(), {"n_knots": [30]}, cv=SpatialKFold(2))
    assert search.fit(X, np.sin(X[:, 0] / 20)).best_score_ > 0.8


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="n_splits"):
        SpatialKFold(1)
    with pytest.raises(ValueError, match="3 distinct place"):
        folds_of(farms()[:3].repeat(9, axis=0))
    with pytest.raises(ValueError, match="targets must have"):
        folds_of(farms(), targets=np.zeros((4, 5)))
