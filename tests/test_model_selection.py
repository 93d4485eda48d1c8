"""SpatialKFold."""

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial import KDTree
from sklearn.model_selection import GridSearchCV

from sklearn_frk import FRKRegressor
from sklearn_frk.model_selection import SpatialKFold


def farms(seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 100, (60, 2)).repeat(8, axis=0) + rng.normal(0, 0.05, (480, 2))


def folds_of(X, **options):
    folds = np.full(len(X), -1)
    for fold, (train, test) in enumerate(SpatialKFold(**options).split(X)):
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


def test_any_table_in_any_order_gets_the_same_folds_and_places_stay_whole():
    X = farms()[::4].repeat(3, axis=0)
    expected, order = folds_of(X), np.random.default_rng(0).permutation(len(X))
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
