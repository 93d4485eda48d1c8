"""Fits on Dask's threads, and on a real cluster of two worker processes on loopback."""

import gc
import os
import pickle
import threading

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_frk import FRKRegressor
from sklearn_frk._utils.workers import Workers

from cases import make_case
from sizes import set_sizes

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("scheduler")]
X, Y, _ = make_case(n=1300)
NEW = X[1200:]
X = X[:1200]
Y = Y[:1200]
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, 1200)


@pytest.fixture
def client(scheduler):
    return scheduler or pytest.skip("needs a cluster")


@pytest.fixture
def model(form):
    return FRKRegressor(covariance=form, n_knots=60, fine_scale="white")


def kriged(model, *data, places=NEW):
    return model.fit(*data).predict(places, return_std=True)


@pytest.mark.mostly_slow
def test_arrays_in_any_chunks(model):
    on_dask = kriged(model, da.from_array(X, chunks=(500, 2)), da.from_array(Y, chunks=170))
    assert_allclose(on_dask, kriged(model, X, Y), atol=1e-7)


def test_a_frame_on_the_sphere_with_weights_and_idle_partitions():
    lon_lat, y, _ = make_case("date line", n=1200)
    frame = pd.DataFrame(lon_lat, columns=["lon", "lat", "z"]).assign(
        t=y, row=range(1200), w=WEIGHT * (np.arange(1200) < 900)
    )
    lazy = dd.from_pandas(frame, npartitions=4)
    lazy = lazy[lazy["row"] >= 300]
    columns = ["z", "lon", "lat"]
    model = FRKRegressor(
        n_knots=60, metric="great_circle", coords=["lon", "lat"], fine_scale="white"
    )
    on_dask = kriged(model, lazy[columns], lazy["t"], lazy["w"], places=frame[columns][:300])
    rest = frame[300:]
    assert_allclose(
        on_dask,
        kriged(model, rest[columns], rest["t"], rest["w"], places=frame[columns][:300]),
        atol=1e-7,
    )
    assert_allclose(model.predict(lazy[columns]).compute(), model.predict(rest[columns]))


def test_several_fields_from_memory_beside_a_lazy_X():
    fields = np.column_stack([Y, Y + np.sin(X[:, 0])])
    model = FRKRegressor(n_knots=60, b_bounds="fixed", fine_scale="white")
    assert_allclose(
        kriged(model, da.from_array(X, chunks=(500, 3)), fields),
        kriged(model, X, fields),
        atol=1e-7,
    )


@pytest.mark.slow
def test_samples_and_patches_do_not_depend_on_the_partitions():
    X, y, _ = make_case(n=160_000, seed=1)
    model = FRKRegressor(n_knots=60, b_bounds="fixed", fine_scale="white")
    assert_allclose(
        kriged(model, da.from_array(X, chunks=(35_000, 3)), y), kriged(model, X, y), atol=1e-7
    )


def test_sites_that_repeat_across_partitions_merge(model, monkeypatch):
    set_sizes(monkeypatch, tile_rows=400)
    X, hidden, _ = make_case(n=100, noise=0)
    X = np.tile(X, (13, 1))
    y = np.tile(hidden, 13) + np.random.default_rng(0).normal(0, 0.3, 1300)
    assert_allclose(
        kriged(model, da.from_array(X, chunks=(100, 3)), y), kriged(model, X, y), atol=1e-7
    )


def test_frames_cut_differently_and_their_score():
    frame = pd.DataFrame(X, columns=list("abc"))
    y = pd.Series(Y)
    lazy = dd.from_pandas(frame, chunksize=600), dd.from_pandas(y, chunksize=700)
    model = FRKRegressor(n_knots=60, b_bounds="fixed", fine_scale="white")
    assert_allclose(
        kriged(model, *lazy, places=frame + 0.01),
        kriged(clone(model), frame, y, places=frame + 0.01),
        atol=1e-7,
    )
    assert model.score(*lazy) == pytest.approx(model.score(frame, y))


def test_prediction_is_lazy(model, tmp_path):
    def touching(block):
        (tmp_path / "read").touch()
        return block

    lazy = da.from_array(NEW, chunks=(40, 3)).map_blocks(touching, meta=NEW[:0])
    options = {"return_std": True, "include_noise": True, "v_noise": WEIGHT[:100]}
    mean, std = model.fit(X, Y).predict(lazy, **options)
    expected = model.predict(NEW, **options)
    model.fit(X, Y + 100)
    assert mean.shape == (100,)
    assert not (tmp_path / "read").exists()
    assert_allclose(dask.compute(mean, std), expected)


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.slow
def test_a_large_model_travels_outside_the_graph_and_outlives_the_workers(client):
    X, y, _ = make_case(n=300_000)
    model = FRKRegressor(n_knots=30, b_bounds="fixed", tol=0.1, fine_scale="white").fit(X, y)
    assert len(pickle.dumps(model)) > 10**7
    places = np.vstack([X[:50], NEW])
    expected = model.predict(places, return_std=True)
    lazy = model.predict(da.from_array(places, chunks=(40, 3)), return_std=True)
    assert len(pickle.dumps(lazy)) < 10**5
    del model
    gc.collect()
    assert_allclose(dask.compute(*lazy), expected)
    client.restart_workers(list(client.nthreads()))
    assert_allclose(dask.compute(*lazy), expected)


@pytest.mark.slow
def test_a_worker_killed_during_a_fit(model, client, tmp_path):
    def dying_at_the_fourth_reading(block, block_id=None):
        if block_id[0] == 1:
            (tmp_path / str(len(os.listdir(tmp_path)))).touch()
            if len(os.listdir(tmp_path)) == 4:
                os._exit(1)
        return block

    before = set(client.run(os.getpid).values())
    lazy = da.from_array(X, chunks=(400, 3)).map_blocks(dying_at_the_fourth_reading, meta=X[:0])
    assert_allclose(kriged(model, lazy, Y), kriged(model, X, Y), atol=1e-7)
    client.wait_for_workers(2, timeout=60)
    assert set(client.run(os.getpid).values()) != before


def test_a_search_under_joblibs_dask_backend(model, client):
    search = GridSearchCV(model, {"n_knots": [10, 60]}, cv=2)
    expected = search.fit(X, Y).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask"):
        assert_allclose(
            search.set_params(n_jobs=2).fit(X, Y).cv_results_["mean_test_score"], expected
        )


def test_joblibs_dask_backend_starts_no_threads_in_a_fit(client):
    with joblib.parallel_config(backend="dask", n_jobs=-1):
        threads = Workers().map(lambda _: threading.get_ident(), range(4), "")
        assert set(threads) == {threading.get_ident()}


def test_errors_are_as_plain_as_in_memory():
    holed = X.copy()
    holed[[3, 900], 2] = np.nan
    model = FRKRegressor(n_knots=60, b_bounds="fixed", fine_scale="white")
    with pytest.raises(ValueError, match="2 in column 2"):
        model.fit(da.from_array(holed, chunks=(400, 3)), Y)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        model.fit(da.from_array(X), Y[1:])
    with pytest.raises(ValueError, match="loo_predict needs the training rows"):
        model.fit(da.from_array(X), Y).loo_predict()


@pytest.mark.slow
def test_fill_values_and_times_are_named_across_partitions():
    table = pd.DataFrame(X, columns=list("abc")).assign(y=np.where(X[:, 0] < 1, -9999, Y), k=1)
    frame = dd.from_pandas(table, npartitions=4)
    with pytest.raises(ValueError, match=f"-9999 in {np.sum(X[:, 0] < 1)} rows of y"):
        FRKRegressor(n_knots=60, b_bounds="fixed", tol=1, fine_scale="white").fit(
            frame[list("abc")], frame["y"]
        )
    with pytest.raises(ValueError, match="hold times"):
        FRKRegressor().fit(frame[["k"]].astype("datetime64[ns]"), frame["y"])
