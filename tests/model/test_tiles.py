"""A correlated δ on Dask: the tiles, their rims, and predictions with and without them."""

import operator
import os
import pickle
import sys
from copy import copy
from functools import partial, reduce

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components
from sklearn.base import clone

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, Variogram
from sklearn_frk._data.columns import Columns
from sklearn_frk._data.rows import Rows
from sklearn_frk._data.tiling import SiteCounts, Tiling
from sklearn_frk._geometry import Plane
from sklearn_frk._linalg import rows_from
from sklearn_frk._model.fine_scale.vecchia_in_tiles import TiledAccumulator

from cases import make_case, wave_field
from sizes import set_sizes

pytestmark = pytest.mark.xdist_group("tiles")
RANDOM = np.random.default_rng(0)
FIELD = wave_field(RANDOM, 0.8, 1.5)
X = RANDOM.uniform(0, 10, (3000, 2))
NEW = RANDOM.uniform(0, 10, (600, 2))
Y = FIELD(X) + RANDOM.normal(0, 0.05, 3000)


def in_tiles(patch, n_sampled=1000, n_rows=600):
    set_sizes(patch, sampled_sites=n_sampled, tile_rows=n_rows)


def lazy(rows, n_partitions=3):
    return da.from_array(rows, chunks=(len(rows) // n_partitions + 1, -1))


@pytest.fixture(scope="module")
def eager():
    return FRKRegressor(n_knots=150).fit(X, Y)


@pytest.fixture(scope="module")
def tiled(scheduler):
    with pytest.MonkeyPatch.context() as patch:
        in_tiles(patch)
        model = FRKRegressor(n_knots=150).fit(lazy(X), Y)
    assert model._posterior.tiles.tiling.n_tiles == 5
    return model


@pytest.fixture(scope="module")
def whole(tiled):
    """The same fit, with the sites of all its tiles in one place."""
    tiles = tiled._posterior.tiles.reduce(lambda tile: [tile], list.__add__)
    sites = reduce(operator.add, (tile.sites[tile.own] for tile in tiles))
    widths = np.concatenate([tile.widths[tile.own] for tile in tiles])
    order = sites.keys.argsort()
    model = copy(tiled)
    model._posterior = tiled._posterior.among(sites[order], widths[order])
    return model


def rmse(model):
    return np.sqrt(np.mean((model.predict(NEW) - FIELD(NEW)) ** 2))


def coverage(model):
    mean, std = model.predict(NEW, return_std=True)
    return np.mean(np.abs(mean - FIELD(NEW)) < 1.96 * std)


@pytest.mark.parametrize("n_sites", [1, 7, 4000])
def test_tiles_share_the_rows_evenly_however_they_are_partitioned(n_sites, monkeypatch):
    in_tiles(monkeypatch)
    set_sizes(monkeypatch, counted_sites=2000)
    points = (np.random.default_rng(1).random((n_sites, 2)) ** 4)[np.arange(4200) % n_sites]
    columns = Columns(Plane(np.zeros(2), np.ones(2)), np.arange(2), np.arange(0), None)
    census = partial(SiteCounts.of, columns)
    rows = Rows(points, points[:, :1], *np.ones((2, 4200)))
    halves = census(rows.take(slice(3000, None))) + census(rows.take(slice(3000)))
    whole, parted = (Tiling(c).members(columns.points(rows)) for c in (census(rows), halves))
    assert len(whole) == min(n_sites, 7)
    assert_array_equal(np.sort(np.concatenate(list(whole.values()))), np.arange(4200))
    for tile, members in whole.items():
        assert_array_equal(parted[tile], members)
        assert len(members) == pytest.approx(4200 / len(whole), rel=0.15)


@pytest.mark.usefixtures("all_neighbours")
@pytest.mark.parametrize("case", ["plane", "date line", "time", "local variance", "variogram"])
@pytest.mark.mostly_slow
def test_with_every_site_in_every_rim_tiles_are_exact(case, monkeypatch):
    """In memory, such a fit is that of dense algebra. Sites repeat in other partitions."""
    rows, y, options = make_case(case if case == "date line" else "plane", n=150)
    rows[120:, :2] = rows[:30, :2]
    weight = 1 + np.arange(150) % 3
    options |= {"n_knots": 40, "fine_scale": "matern", "local_variance": case == "local variance"}
    if case == "time":
        rows = np.column_stack([rows, np.arange(150) % 4])
        options["time"] = 3
    if case == "variogram":
        set_sizes(monkeypatch, variogram_fit_neighbours=200, variogram_kriging_neighbours=(200,))
        options = {"covariance": Variogram(range=(2, 5), azimuth=20, smoothness=0.5)}
    v_fine = 1 + (rows[:, 0] > 5)
    new = np.vstack([rows[:20], rows[20:50] + 0.1])
    learnt = FRKRegressor(robust=False, **options).fit(rows, y, weight, v_fine)
    model = clone(learnt).set_params(covariance=learnt.covariance_)
    expected = clone(model).fit(rows, y, weight, v_fine)
    in_tiles(monkeypatch, 60, 40)
    set_sizes(monkeypatch, rim_widths=1e9, kriging_radius_factor=np.inf)
    # On a cluster the constants would not be patched.
    with dask.config.set(scheduler="threads"):
        model.fit(lazy(rows), y, weight, v_fine)
        assert model._posterior.n_unkept > 0
        assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1e-7)
        found = model.predict(new, return_cov=True)
        for own, other in zip(found, expected.predict(new, return_cov=True), strict=True):
            assert_allclose(own, other, atol=1e-7)


def test_each_site_has_one_row_of_a_triangular_factor(tiled):
    def neighbours(tile):
        return [tile.sites.keys[chunk.members[chunk.neighbours]] for chunk in tile.chunks]

    rows = np.vstack(tiled._posterior.tiles.reduce(neighbours, list.__add__))
    keys = np.unique(rows)
    rows = keys.searchsorted(rows[rows[:, 0].argsort()])
    assert_array_equal(rows[:, 0], np.arange(len(X)))
    graph = rows_from(rows, np.ones(rows.shape), len(X))
    graph.sum_duplicates()
    assert connected_components(graph, connection="strong")[0] == len(X)  # so there is no cycle


def test_tiles_lose_no_detail(tiled, eager):
    assert tiled.fine_scale_ == eager.fine_scale_ == "matern"
    assert rmse(tiled) == pytest.approx(rmse(eager), rel=0.01)
    assert coverage(tiled) == pytest.approx(coverage(eager), abs=0.01)


def test_a_map_has_no_seam_between_tiles(tiled, whole):
    grid = np.indices((80, 80)).reshape(2, -1).T / 7.5 - 0.2
    found, expected = (model.predict(grid, return_std=True) for model in (tiled, whole))
    assert_allclose(np.subtract(found, expected) / expected[1], 0, atol=0.01)


def test_lazy_predictions_come_in_the_order_of_x(tiled):
    rows = np.vstack([NEW, X[:50], [[12, 3]]])
    v_noise = 1 + np.arange(651) % 7
    expected = tiled.predict(rows, True, include_noise=True, v_noise=v_noise)
    chunks = (100, 0, 1, 200, 50, 50, 250), 2  # more partitions than tiles
    found = tiled.predict(da.from_array(rows, chunks), True, include_noise=True, v_noise=v_noise)
    assert_allclose(dask.compute(*found), expected, rtol=1e-10)
    assert_allclose(found[0][:5].compute(), expected[0][:5], rtol=1e-10)
    assert_allclose(tiled.predict(rows[::40]), expected[0][::40], rtol=1e-10)
    assert tiled.score(lazy(NEW), FIELD(NEW)) == pytest.approx(tiled.score(NEW, FIELD(NEW)))
    with pytest.raises(ValueError, match="X contains NaN"):
        tiled.predict(lazy(np.vstack([NEW, [[np.nan, 1]]]))).compute()


def test_every_kind_of_prediction_draws_on_the_tiles(tiled, whole):
    rows = NEW[:60]
    mean, std = tiled.predict(rows, return_std=True)
    assert_allclose(np.diag(tiled.predict(rows, return_cov=True)[1]) ** 0.5, std, rtol=1e-3)
    assert_allclose(sum(tiled.predict_components(rows)), mean, atol=1e-10)
    assert_allclose(tiled.predict_blocks(rows, np.arange(60)), mean, atol=1e-3)
    assert_allclose((tiled.sample_y(rows, 2000).mean(axis=1) - mean) / std, 0, atol=0.1)
    discs = GeoSeries.from_xy(*rows[:5].T).buffer(0.3)
    assert_allclose(tiled.predict(discs), whole.predict(discs), atol=1e-3)
    grids = [model.predict_grid(shape=(20, 20)) for model in (tiled, whole)]
    assert abs((grids[0]["mean"] - grids[1]["mean"]) / grids[1]["std"]).max() < 0.01


def test_a_saved_model_predicts_as_its_tiles_do(tiled):
    saved = pickle.loads(pickle.dumps(tiled))
    assert saved.summary() == tiled.summary()
    rows = np.vstack([NEW, X[:50]])
    expected = tiled.predict(rows, return_std=True)
    found = saved.predict(rows, return_std=True)
    assert_allclose(np.subtract(found, expected) / expected[1], 0, atol=0.01)
    assert_allclose(saved.predict(lazy(rows)).compute(), found[0], atol=1e-10)


def test_sites_beyond_the_budget_are_refused_when_saved_but_still_predict(tiled, monkeypatch):
    expected = tiled.predict(NEW[:5])
    monkeypatch.setenv("SKLEARN_FRK_MEMORY_GIB", "0.0003")
    with pytest.raises(ValueError, match=r"3,000 sites.*SKLEARN_FRK_MEMORY_GIB.*covariance_"):
        pickle.dumps(tiled)
    assert_allclose(tiled.predict(lazy(NEW[:5])).compute(), expected)
    covariance = pickle.loads(pickle.dumps(tiled.covariance_))
    monkeypatch.undo()
    in_tiles(monkeypatch)
    again = clone(tiled).set_params(covariance=covariance).fit(lazy(X, 2), Y)
    assert_allclose(again.predict(NEW, True), tiled.predict(NEW, True), atol=1e-8)


def test_arrays_need_no_data_frames(tiled, monkeypatch):
    expected = tiled.predict(NEW)
    in_tiles(monkeypatch)
    monkeypatch.setitem(sys.modules, "dask.dataframe", None)
    model = FRKRegressor(covariance=tiled.covariance_).fit(lazy(X), Y)
    assert_allclose(model.predict(lazy(NEW)).compute(), expected, atol=1e-8)


@pytest.mark.usefixtures("scheduler")
def test_few_sites_give_the_fit_in_memory_and_are_all_saved(eager, monkeypatch):
    set_sizes(monkeypatch, tile_rows=600)
    model = pickle.loads(pickle.dumps(clone(eager).fit(lazy(X), Y)))
    rows = np.vstack([NEW, X[:50]])
    assert_allclose(model.predict(rows, True), eager.predict(rows, True), atol=1e-6)


@pytest.mark.usefixtures("scheduler")
@pytest.mark.slow
def test_skewed_amounts_in_time_from_a_frame(monkeypatch):
    days = np.arange(3000) % 6
    table = pd.DataFrame(X, columns=["east", "north"])
    table["when"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    y = np.exp(FIELD(X / 3 + days[:, None] / 20) + Y / 20)
    model = GeneralizedFRKRegressor(family="box_cox", time="when", n_knots=100)
    new = table[:300].assign(east=NEW[:300, 0])
    expected = clone(model).fit(table, y).predict(new, return_std=True)
    in_tiles(monkeypatch)
    model.fit(dd.from_pandas(table, 3), y)
    mean = model.predict(dd.from_pandas(new, 2)).compute()
    assert np.median(np.abs(mean - expected[0]) / expected[1]) < 0.1
    saved = pickle.loads(pickle.dumps(model))
    assert_allclose((saved.predict(new) - mean) / expected[1], 0, atol=0.01)
    saved.set_params(covariance=saved.covariance_)
    assert_allclose(saved.fit(dd.from_pandas(table, 4), y).predict(new), mean, rtol=1e-6)


@pytest.mark.usefixtures("scheduler")
@pytest.mark.slow
def test_a_local_variance_and_a_variogram_are_learnt_from_tiles(eager, monkeypatch):
    in_tiles(monkeypatch)
    uneven = FRKRegressor(n_knots=150).fit(lazy(X), Y * (0.2 + (X[:, 0] > 5)))
    assert uneven.local_variance_
    std = uneven.predict(NEW, return_std=True)[1]
    assert np.median(std[NEW[:, 0] > 6]) / np.median(std[NEW[:, 0] < 4]) == pytest.approx(6, 0.3)
    plain = FRKRegressor(covariance=Variogram()).fit(lazy(X), Y)
    assert plain.variogram_.range == pytest.approx(0.8, rel=0.2)
    assert rmse(plain) == pytest.approx(rmse(eager), rel=0.03)


@pytest.mark.slow
def test_tiles_outlive_the_workers_but_not_the_cluster(cluster, eager, monkeypatch, tmp_path):
    from distributed import Client

    usual = TiledAccumulator.reduce

    def dying_once(self, function, combine):
        def apply(*chunk):
            if not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)
            return function(*chunk)

        return usual(self, apply, combine)

    in_tiles(monkeypatch)
    with dask.config.set(scheduler="threads"):
        expected = clone(eager).fit(lazy(X), Y).predict(NEW)
    monkeypatch.setattr(TiledAccumulator, "reduce", dying_once)
    with Client(cluster) as client:
        model = clone(eager).fit(lazy(X), Y)
        assert (tmp_path / "died").exists()
        client.wait_for_workers(2, timeout=60)
        client.restart_workers(list(client.nthreads()))
        assert_allclose(model.predict(lazy(NEW)).compute(), expected, atol=1e-8)
        saved = pickle.dumps(model)
        client.restart()
        with pytest.raises(ValueError, match="before its cluster closes"):
            model.predict(NEW)
    with pytest.raises(ValueError, match="before its cluster closes"):
        pickle.dumps(model)
    assert_allclose(pickle.loads(saved).predict(NEW), expected, atol=1e-3)
