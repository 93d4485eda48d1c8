"""A table as people save it gives the clean table's result, or an error that names the cause."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor

N = 240
RANDOM = np.random.default_rng(0)
PLACES = pd.DataFrame(RANDOM.uniform(0, 10, (N, 2)), columns=["x", "y"])
PH = RANDOM.normal(6, 1, N).round(1)
LEVEL = np.arange(N) % 3
FIELD = np.sin(PLACES["x"].to_numpy()) + RANDOM.normal(0, 0.1, N)
Y = FIELD + LEVEL**2
QUICK = {"n_knots": 40, "fine_scale": "white", "anisotropy": False}
LIBRARIES = [pd.DataFrame, pl.from_pandas, pa.table, lambda X: dd.from_pandas(X, 2)]


def fitted(X, y=Y, **parameters):
    return FRKRegressor(**QUICK, **parameters).fit(X, y)


def predictions(X, y=Y, **parameters):
    return np.asarray(fitted(X, y, **parameters).predict(X))


def with_levels(labels):
    return PLACES.assign(soil=np.array(labels)[LEVEL])


@pytest.fixture(scope="module")
def by_group():
    return predictions(with_levels(["a", "b", "c"]))


@pytest.mark.parametrize(
    "code", [-9999, np.float32(-999.9), -99, 9.96921e36, 32767, -999.25, -3.40282e38, -9998]
)
def test_fill_codes_are_refused(code):
    with pytest.raises(ValueError, match=r"fill values.* in 80 rows of y"):
        fitted(PLACES, np.where(LEVEL == 0, code, Y))
    X = PLACES.assign(ph=np.where(np.arange(N) < 2, code, PH))
    with pytest.raises(ValueError, match=r"fill values.* in 2 rows of column 'ph'"):
        fitted(X)
    with pytest.raises(ValueError, match=r"fill values.* in column 'ph'"):
        fitted(X[2:], Y[2:]).predict(X)


@pytest.mark.parametrize("codes", [[-99, -99], [-999, -888]])
def test_negative_codes_are_refused_however_wide_the_range(codes):
    with pytest.raises(ValueError, match=f"fill values.*{codes[0]} in"):
        fitted(PLACES.assign(height=[*codes, *np.linspace(-3, 6000, N - 2)]))


def test_a_longitude_of_minus_99_is_a_longitude():
    X = pd.DataFrame({"lon": [-99, *(PLACES["x"][1:] - 85)], "lat": PLACES["y"]})
    assert fitted(X, FIELD).score(X, FIELD) > 0.8


@pytest.mark.parametrize("value", [99, 255])
def test_small_codes_can_be_true_readings(value):
    X = PLACES.assign(cover=np.where(LEVEL == 0, value, PH))
    with pytest.warns(UserWarning, match=f"{value} in 80 rows"):
        model = fitted(X, FIELD + X["cover"] / 10)
    assert model.coef_[2] == pytest.approx(0.1, abs=0.002)


def test_a_censored_rows_limit_is_no_fill_code():
    visibility = np.minimum(7000 + 1500 * FIELD, 8000)
    is_clear = visibility == 8000
    y = np.where(is_clear, 9999, visibility)
    model = FRKRegressor(**QUICK).fit(PLACES, y, right_censored=is_clear)
    assert model.predict(PLACES[is_clear]).mean() > 8000


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m", "%Y%m%d%H", "%Y%j", "%d%m%Y", "%m%d%Y"])
def test_dates_as_digits_are_refused_even_within_one_month(form):
    dates = pd.Timestamp("2023-12-05") + pd.to_timedelta(np.arange(N) % 20, "D")
    with pytest.raises(ValueError, match="dates as digits"):
        fitted(PLACES.assign(date=dates.strftime(form).astype(int)), time="date")


def test_short_dates_are_refused_once_they_span_months():
    dates = pd.Timestamp("2023-12-20") + pd.to_timedelta(np.arange(N) % 20, "D")
    with pytest.raises(ValueError, match="dates as digits"):
        fitted(PLACES.assign(date=dates.strftime("%y%m%d").astype(int)), time="date")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_proportions_beside_trials_are_refused(family):
    model = GeneralizedFRKRegressor(family=family, exposure="trials")
    with pytest.raises(ValueError, match=r"not whole numbers.*'trials'.*proportions"):
        model.fit(PLACES.assign(trials=50), LEVEL / 50)


@pytest.mark.parametrize("cell", ["<4", "n.d.", "******", "6,1", "-", "6.1 mg", "1 200"])
@pytest.mark.parametrize("convert", LIBRARIES)
def test_numbers_with_some_text_are_refused(cell, convert):
    X = PLACES.assign(ph=[*map(str, PH[:-1]), cell])
    with pytest.raises(ValueError, match=r"'ph' .* categorical dtype") as error:
        fitted(convert(X))
    assert repr(cell) in str(error.value)


@pytest.mark.parametrize(
    "cells",
    [
        [" ", *map(str, range(1001, 1000 + N))],
        [f" {1000 + LEVEL[row]}" for row in range(N)],
        ["05", "<4", *map(str, PH[2:])],
        ["****", *(f"{row:04}" for row in range(1, N))],
        [f"{100 + row} m" for row in range(N)],
    ],
)
def test_amounts_do_not_pass_for_codes(cells):
    with pytest.raises(ValueError, match="'height' of X"):
        fitted(PLACES.assign(height=cells))


def test_decimal_commas_throughout_are_refused():
    saved = PLACES.assign(ph=PH).to_csv(index=False, sep=";", decimal=",")
    X = pd.read_csv(io.StringIO(saved), sep=";")
    with pytest.raises(ValueError, match=r"'ph' .*decimal") as error:
        fitted(PLACES.assign(ph=X["ph"]))
    assert len(str(error.value)) < 500


def test_numbers_as_text_are_amounts_unless_they_could_be_labels():
    exact = PH + FIELD / 100
    assert_allclose(
        predictions(PLACES.assign(ph=exact.astype(str))), predictions(PLACES.assign(ph=exact))
    )
    for doubtful in (PH, np.arange(N) * 7):
        X = PLACES.assign(ph=doubtful.astype(str))
        with pytest.raises(ValueError, match="'ph' of X holds numbers as text"):
            fitted(X)
        linear = predictions(X, effects={"ph": "linear"})
        assert_allclose(linear, predictions(PLACES.assign(ph=doubtful)))


@pytest.mark.parametrize(
    "labels",
    [
        ["75001", "13002", "69003"],
        ["01234", "8001", "unknown"],
        ["75001", "2A004", "13002"],
        ["1", "2", "12"],
        ["<18", "18-65", ">65"],
        ["2.1.1", "2.1.2", "3.1.1"],
    ],
)
def test_codes_as_text_are_a_group(by_group, labels):
    assert_allclose(predictions(with_levels(labels)), by_group, atol=1e-3)


@pytest.mark.parametrize("labels", [[2001, 2002, 2003], ["1.5", "<4", "2.5"], ["AA", "Aa", "aa"]])
def test_a_categorical_dtype_or_effects_makes_a_group(by_group, labels):
    X = with_levels(labels)
    assert_allclose(predictions(X.astype({"soil": "category"})), by_group, atol=1e-3)
    assert_allclose(predictions(X, effects={"soil": "group"}), by_group, atol=1e-3)


@pytest.mark.parametrize("twin", ["Clay", "clay ", " clay"])
def test_two_spellings_of_a_label_are_refused(twin):
    with pytest.raises(ValueError, match=f"'soil' .*'{twin}'"):
        fitted(with_levels(["clay", "sand", twin]))
    model = fitted(with_levels(["clay", "sand", "peat"]))
    with pytest.raises(ValueError, match=f"'{twin}', where the training rows had 'clay'"):
        model.predict(with_levels([twin, "sand", "peat"]))


def test_codes_that_were_text_are_not_mistaken_for_new_levels():
    with pytest.raises(ValueError, match=r"1400.* had '01400'"):
        fitted(with_levels(["01400", "13002", "69003"])).predict(with_levels([1400] * 3))


@pytest.mark.parametrize("convert", LIBRARIES)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_missing_level_is_a_level(convert, dtype):
    X = with_levels([None, "lime", "manure"]).astype({"soil": dtype})
    got = fitted(convert(X)).predict(convert(X), return_std=True)
    X = convert(with_levels(["none", "lime", "manure"]))
    assert_allclose(got, fitted(X).predict(X, return_std=True), atol=1e-3)


@pytest.mark.parametrize("fit_in", LIBRARIES[:2])
@pytest.mark.parametrize("predict_in", LIBRARIES[:2])
def test_a_zoned_day_is_the_same_level_in_any_zone(by_group, fit_in, predict_in):
    days = pd.Timestamp("2024-01-01", tz="Europe/Paris") + pd.to_timedelta(LEVEL, "D")
    model = fitted(fit_in(PLACES.assign(day=days)), effects={"day": "group"})
    elsewhere = predict_in(PLACES.assign(day=days.tz_convert("Asia/Tokyo")))
    assert_allclose(model.predict(elsewhere), by_group, atol=1e-3)


@pytest.mark.parametrize("convert", LIBRARIES[:3])
@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_trees_read_text_and_categories_from_any_library(convert, dtype):
    X = with_levels(["clay", "sand", "peat"]).assign(ph=PH).astype({"soil": dtype})
    y = FIELD + 5 * (LEVEL - 1) * (PH > 6)
    trees = HistGradientBoostingRegressor(max_iter=15, learning_rate=0.5, min_samples_leaf=5)
    errors = [
        fitted(convert(X[:180]), y[:180], mean=trees, effects=effects).predict(convert(X[180:]))
        - y[180:]
        for effects in (None, {"soil": "group"})  # a named group is kept from the learner
    ]
    assert np.std(errors[0]) < 0.75 * np.std(errors[1])


def rank_times_ph(table):
    assert table["soil"].cat.ordered
    return (table["soil"].cat.codes * (table["ph"] - 6)).to_frame()


@pytest.mark.parametrize("grades", [["low", "medium", "high"], [30, 10, 20]])
@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_learner_gets_the_users_order_whatever_the_batch(grades, is_frozen):
    X = PLACES.assign(ph=PH, soil=pd.Categorical.from_codes(LEVEL, grades, ordered=True))
    y = FIELD + LEVEL * (PH - 6)
    learner = make_pipeline(FunctionTransformer(rank_times_ph), Ridge())
    model = fitted(X, y, mean=FrozenEstimator(learner.fit(X, y)) if is_frozen else learner)
    assert np.std(model.predict(X) - y) < 0.15
    assert_allclose(model.predict(X[LEVEL == 2]), model.predict(X)[LEVEL == 2])


def test_the_summary_names_a_group_that_the_learner_cannot_read():
    model = fitted(with_levels(["a", "b", "c"]), mean=Ridge())
    assert "learner does not read soil" in model.summary()


def test_a_saved_index_is_refused():
    X = pd.read_csv(io.StringIO(PLACES.to_csv()))
    with pytest.raises(ValueError, match=r"Unnamed: 0.*index_col"):
        fitted(X)


@pytest.mark.parametrize("parameters", [{}, {"time": "Band  7"}])
def test_messages_stay_short_on_wide_tables(parameters):
    image = np.where(np.eye(200) > 0, np.nan, 1.0)
    X = pd.DataFrame(image, columns=[f"band {i}" for i in range(200)])
    with pytest.raises(ValueError, match=r"NaN|nearest is 'band 7'") as error:
        fitted(X, np.arange(200.0), **parameters)
    assert len(str(error.value)) < 500
