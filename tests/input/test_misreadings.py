"""Input that could be taken for what it is not gets an error or a warning instead."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from sklearn_frk import FRKRegressor, diagnostics, metrics
from sklearn_frk._kriging.posterior import Posterior

from cases import make_case

X, Y, _ = make_case()
MASKED = np.ma.masked_equal(np.where(np.arange(300) < 5, -9999, Y**2), -9999)
DAYS = np.arange(300).astype("datetime64[D]")
PATCH = X[:, 0] < 2


@pytest.fixture
def model():
    return FRKRegressor(n_knots=60, b_bounds="fixed")


@pytest.mark.parametrize(
    "call",
    [
        lambda m: metrics.crps(MASKED, Y, 1),
        lambda m: metrics.coverage(Y, MASKED, 1),
        lambda m: metrics.log_score(Y, Y, MASKED),
        lambda m: metrics.interval_score(Y, Y, 1, sample_weight=MASKED),
        lambda m: metrics.crps_scorer(m, X, Y, MASKED),
        lambda m: m.score(X, MASKED),
        lambda m: m.score(X, Y, MASKED),
        lambda m: m.fit(X, list(MASKED)),
        lambda m: m.predict_blocks(X, MASKED.astype(int)),
        lambda m: m.predict_blocks(X, MASKED.astype(str)),
        lambda m: diagnostics.morans_i(X[:, :2], MASKED),
        lambda m: diagnostics.morans_i(MASKED, Y),
        lambda m: diagnostics.semivariogram(m, X, MASKED),
    ],
)
@pytest.mark.filterwarnings("ignore:.*converting a masked element")
@pytest.mark.mostly_slow
def test_a_mask_is_never_dropped(model, call):
    with pytest.raises(ValueError, match=r"contains 5 values that are .*masked"):
        call(model.fit(X, Y))


@pytest.mark.parametrize(
    ("y", "weight"),
    [
        (np.maximum(Y - 4, 0), None),  # dry days
        (np.log(np.maximum(Y - 4, 1e-9)), None),
        (np.minimum(np.rint(40 * Y), 255), None),  # a saturated sensor
        (np.minimum(np.rint(20 * Y), 99), None),
        (np.where(PATCH, -9999, Y), ~PATCH),
    ],
)
@pytest.mark.filterwarnings("ignore:y is never negative")
def test_honest_ties_raise_no_alarm(model, y, weight):
    assert model.fit(X, y, weight).converged_


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("has_own_column", [True, False])
def test_a_category_that_no_training_row_had(model, convert, has_own_column):
    soil = np.arange(300) % 4
    table = np.column_stack([X, np.eye(4)[soil, : 3 + has_own_column]])
    model.fit(convert(table[soil < 3]), Y[soil < 3])
    with pytest.warns(UserWarning, match="Covariates lie far outside.* 75 in column"):
        pickle.loads(pickle.dumps(model)).predict(convert(table))


def test_covariates_far_outside_the_training_range(model):
    model.fit(X, Y)
    with pytest.warns(UserWarning, match="training data: 1 in column 2"):
        model.predict(np.vstack([X, [5, 5, -5000]]))
    with pytest.warns(UserWarning, match="training data: 6 in column 2"):
        model.predict_grid(shape=(2, 3), covariates={2: 1000})


@pytest.mark.filterwarnings("error")
def test_ordinary_covariates_draw_no_warning(model):
    table = np.column_stack([X, np.eye(3)[np.arange(300) % 3], np.exp(X[:, 2]), np.full(300, 0.1)])
    assert model.fit(table[:150], Y[:150]).score(table[150:], Y[150:]) > 0.9


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"t": DAYS.astype("datetime64[ns]")}),
        pd.DataFrame({"t": pd.to_datetime(DAYS, utc=True)}),
        pd.DataFrame({"t": DAYS - DAYS[0]}),
        pd.DataFrame({"t": DAYS.tolist(), "x": X[:, 0]}),
        pd.DataFrame({"t": pd.period_range("2000", periods=300, freq="D")}),
        pl.DataFrame({"t": DAYS.astype("datetime64[us]")}),
        pl.DataFrame({"t": DAYS, "x": X[:, 0]}),
        DAYS[:, None],
        [[datetime.date(2000, 1, 1), x] for x in X[:, 0]],
    ],
    ids=lambda table: type(table).__module__,
)
def test_times_are_refused_alike_in_every_library(model, table):
    with pytest.raises(ValueError, match=r"columns \[('t'|0)\] of X hold times.* days since"):
        model.fit(table, Y)


def test_a_geometry_column_is_told_to_give_coordinates(model):
    point = type("Point", (), {"__geo_interface__": {}})
    with pytest.raises(ValueError, match=r"\['geometry'\] of X hold geometries") as error:
        model.fit(pd.DataFrame({"z": X[:, 2], "geometry": point()}), Y)
    assert "OneHotEncoder" not in str(error.value)


@pytest.mark.parametrize(
    ("gap", "dtype"), [(pd.NA, object), (pd.NA, "Float64"), ("", object), (" ", str), (None, str)]
)
def test_every_kind_of_missing_y_gets_one_answer(model, gap, dtype):
    with pytest.raises(ValueError, match=r"y contains 2 values that are NaN.* Drop"):
        model.fit(X, pd.Series([gap, gap, *Y[2:]], dtype=dtype))


def test_text_in_y_is_shown(model):
    with pytest.raises(ValueError, match="y must hold numbers, but has values such as 'trace'"):
        model.fit(X, ["trace", *Y[1:]])


def test_showing_a_model_does_not_build_K(model, monkeypatch):
    model.fit(X, Y)
    monkeypatch.setattr(Posterior, "dense_K", lambda _: pytest.fail("K_ was built"))
    assert "FRKRegressor" in model._repr_mimebundle_()["text/html"]
    assert {"predict", "b_"} <= set(dir(model))
