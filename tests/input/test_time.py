"""Space and time: the model against its dense form, and every way to give and to get times."""

import datetime

import cftime
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import FRKRegressor, diagnostics, metrics, plotting

from cases import make_case, sites, wave_field
from dense import DenseKriging
from sizes import set_sizes

START = pd.Timestamp("2021-03-20")


@pytest.mark.usefixtures("all_neighbours")
@pytest.mark.filterwarnings("ignore:No spatial signal")
@pytest.mark.parametrize("variant", ["line", "plane", "volume", "date line", "height", "white"])
@pytest.mark.mostly_slow
def test_with_every_site_as_a_neighbour_all_is_exact(variant):
    rng = np.random.default_rng(0)
    places = sites({"height": "region", "white": "plane"}.get(variant, variant), 16, rng)
    places = np.column_stack([places, rng.random((16, int(variant == "height")))])
    X = np.column_stack([places[np.arange(70) % 16], np.arange(70) // 16 + rng.random(70) / 2])
    y = wave_field(rng, 4, 1.5, X.std(axis=0))(X) + rng.normal(0, 0.2, 70)
    model = FRKRegressor(
        n_knots=700 if variant == "volume" else 150,
        metric="great_circle" if variant in ("date line", "height") else "euclidean",
        coords=list(range(places.shape[1])),
        time=-1,
        fine_scale="white" if variant == "white" else "auto",
        tol=0.1,
    ).fit(X, y)
    dense = DenseKriging(model, X, y)
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood(), rel=1e-7)

    # Readings, stations at new times and past the last, and new places at two times each.
    later = np.eye(X.shape[1])[-1]
    between = 0.95 * X[:5] + 0.05 * X[5:10]
    new = np.vstack([X[:5], X[5:10] + 0.3 * later, X[-5:] + later, between, between + later])
    expected, covariance = dense.predict(new)
    mean, joint = model.predict(new, return_cov=True)
    assert_allclose(mean, expected, atol=1e-7, rtol=0)
    assert_allclose(joint, covariance, atol=1e-7, rtol=0)
    assert_allclose(model.predict(new, True)[1] ** 2, np.diag(covariance), rtol=1e-6)
    groups = np.arange(25) % 5
    averaging = (groups == np.arange(5)[:, None]) / 5
    _, std = model.predict_blocks(new, groups, return_std=True)
    assert_allclose(std**2, np.diag(averaging @ covariance @ averaging.T), rtol=1e-6)
    scale = np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    assert np.abs((np.cov(model.sample_y(new, 10_000)) - covariance) / scale).max() < 0.06
    expected, variance = DenseKriging(model, X[1:], y[1:]).predict(X[:1])
    mean, std = model.loo_predict(return_std=True)
    assert_allclose([mean[0], std[0] ** 2], [expected[0], variance[0, 0]], atol=1e-6)


def network(n_stations, n_days, seed=0):
    """A lasting pattern, a shared course, weather that moves, and offsets; a fifth is missing."""
    rng = np.random.default_rng(seed)
    station, day = np.indices((n_stations, n_days)).reshape(2, -1)
    X = np.column_stack([rng.uniform(0, 100, (n_stations, 2))[station], day])
    y = 2 * wave_field(rng, 80, 1.5, n_waves=300)(X[:, :2])
    y += 1.5 * wave_field(rng, 12, 0.5, [1], n_waves=300)(X[:, 2:])
    y += wave_field(rng, 1, 1.5, (40, 40, 5), n_waves=600)(X)
    y += rng.normal(0, 0.7, n_stations)[station] + rng.normal(0, 0.2, len(X))
    kept = rng.random(len(X)) > 0.2
    frame = pd.DataFrame(X[kept], columns=["east", "north", "when"])
    return frame, y[kept], station[kept]


def dated(frame):
    return frame.assign(when=START + pd.to_timedelta(frame["when"], unit="D"))


@pytest.fixture(scope="module")
def fit():
    X, y, station = network(120, 40)
    is_seen = (station < 100) & (X["when"] < 37)
    return FRKRegressor(time="when").fit(dated(X[is_seen]), y[is_seen]), X, y, station, is_seen


def test_each_part_has_its_own_size_and_ranges(fit):
    model = fit[0]
    assert_allclose(model.fine_scale_axis_ranges_, [40, 40, 5], rtol=0.3)
    assert model.time_range_ == model.fine_scale_axis_ranges_[-1]
    assert model.station_variance_ == pytest.approx(0.49, rel=0.4)
    assert model.noise_variance_ == pytest.approx(0.04, rel=0.25)
    assert 0.5 < model.course_variance_[0] < 8
    assert 5 < model.course_range_[0] < 30
    for value in (model.time_range_, model.station_variance_, model.course_range_[0]):
        assert f"{value:.4g}" in model.summary()
    assert "time in days" in model.summary()


def test_new_stations_and_forecasts_are_calibrated(fit):
    model, X, y, _, is_seen = fit
    mean, std = model.predict(dated(X[~is_seen]), return_std=True, include_noise=True)
    assert 0.92 <= metrics.coverage(y[~is_seen], mean, std) <= 0.98
    assert np.std(mean - y[~is_seen]) < y.std() / 2
    leads = pd.DataFrame({"east": X["east"][0], "north": X["north"][0], "when": np.arange(36, 66)})
    _, std = model.predict(dated(leads), return_std=True)
    assert np.diff(std).min() > 0
    assert std[5] > 3 * std[0]


def test_a_moving_instrument():
    rng = np.random.default_rng(0)
    time = np.sort(np.random.default_rng(1).uniform(0, 30, 2500))
    X = np.column_stack([50 * np.sin(7.1 * time), 50 * np.sin(4.3 * time + 1), time])
    y = wave_field(rng, 1, 1.5, (60, 60, 6), n_waves=600)(X) + rng.normal(0, 0.1, 2500)
    is_test = np.arange(2500) // 15 % 5 == 2
    model = FRKRegressor(time=2).fit(X[~is_test], y[~is_test])
    mean, std = model.predict(X[is_test], return_std=True, include_noise=True)
    assert np.std(mean - y[is_test]) < 0.45
    assert 0.91 <= metrics.coverage(y[is_test], mean, std) <= 0.98
    assert model.station_variance_ == 0
    assert model.time_range_ == pytest.approx(6, rel=0.35)


def counters(times, n_sites=8, seed=0):
    """Sites that share each time's ups and downs, fitted without a tenth of their readings."""
    rng = np.random.default_rng(seed)
    site, step = np.indices((n_sites, len(times))).reshape(2, -1)
    X = np.column_stack([rng.uniform(0, 100, (n_sites, 2))[site], times[step]])
    truth = rng.normal(size=n_sites)[site] + rng.normal(size=len(times))[step]
    is_test = rng.random(len(X)) < 0.1
    y = truth + rng.normal(0, 0.2, len(X))
    return X[~is_test], y[~is_test], X[is_test], truth[is_test]


SCHEDULES = {
    "daily": np.arange(200.0),
    "long": np.arange(900.0),
    "bursts": np.add.outer([0, 365, 2000], np.arange(30.0)).ravel(),
    "uneven": np.cumsum(np.random.default_rng(0).exponential(size=100)),
    "stray": np.append(-19_000, np.arange(100.0)),
}


@pytest.mark.filterwarnings("ignore:A few times")
@pytest.mark.parametrize("fine_scale", ["auto", "white"])
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.mostly_slow
def test_the_shared_effect_follows_the_times_that_occur(schedule, fine_scale):
    X, y, new, truth = counters(SCHEDULES[schedule])
    mean, std = FRKRegressor(time=2, fine_scale=fine_scale).fit(X, y).predict(new, True)
    assert np.std(mean - truth) < 0.1  # the mean of the other sites at that time has 0.08
    assert metrics.coverage(truth, mean, std) > 0.9


def test_clocks_that_differ_a_little_share_the_effect():
    X, y, new, truth = counters(SCHEDULES["daily"])
    X[:, 2] += np.random.default_rng(0).uniform(-0.01, 0.01, len(X))
    assert np.std(FRKRegressor(time=2).fit(X, y).predict(new) - truth) < 0.12


def test_between_bursts_the_shared_effect_is_unknown():
    X, y, *_ = counters(SCHEDULES["bursts"])
    model = FRKRegressor(time=2, trend="constant").fit(X, y)
    between = np.column_stack([X[:1, :2].repeat(300, axis=0), np.linspace(400, 1990, 300)])
    mean, std = model.predict(between, return_std=True)
    assert np.ptp(mean) < 0.05
    assert_allclose(std, np.sqrt(model.course_variance_[0]), rtol=0.15)


def test_stray_times_are_named():
    X, y, _ = network(20, 12)
    X = dated(X)
    X.loc[3, "when"] = pd.Timestamp("1970-01-01")
    with pytest.warns(UserWarning, match="A few times, such as 1970-01-01T00:00, lie far"):
        FRKRegressor(time="when", n_knots=60).fit(X, y)


def test_each_time_keeps_its_own_effect_beyond_the_budget_of_links(monkeypatch):
    set_sizes(monkeypatch, axis_links=5000)
    X, y, new, truth = counters(SCHEDULES["daily"])
    errors = FRKRegressor(time=2).fit(X, y).predict(new) - truth
    assert errors.std() < 0.12


def test_a_day_between_two_that_were_read_has_an_effect_of_its_own():
    X, y, new, truth = counters(np.arange(120.0))
    is_read = X[:, 2] % 2 == 0
    model = FRKRegressor(time=2).fit(X[is_read], y[is_read])
    between = new[:, 2] % 2 == 1
    mean, std = model.predict(new[between], return_std=True)
    assert std.mean() > 0.6 * np.std(mean - truth[between])


def as_objects(frame):
    instants = list(frame["when"].dt.to_pydatetime())
    return np.column_stack([frame[["east", "north"]].to_numpy(object), instants])


def zoned(frame, zone):
    return frame.assign(when=frame["when"].dt.tz_localize("UTC").dt.tz_convert(zone))


SPELLINGS = {
    "seconds": lambda X: X.assign(when=1.6e9 + 86400 * X["when"]),
    "years": lambda X: X.assign(when=2021 + X["when"] / 365),
    "durations": lambda X: X.assign(when=pd.to_timedelta(X["when"], unit="D")),
    "stored in s": lambda X: dated(X).astype({"when": "datetime64[s]"}),
    "stored in ns": lambda X: dated(X).astype({"when": "datetime64[ns]"}),
    "summer time": lambda X: zoned(dated(X), "Europe/Paris"),
    "objects": lambda X: as_objects(dated(X)),
    "polars": lambda X: pl.from_pandas(dated(X)),
    "polars zoned": lambda X: pl.from_pandas(zoned(dated(X), "Asia/Tokyo")),
    "polars dates": lambda X: pl.from_pandas(dated(X)).cast({"when": pl.Date}),
    "arrow": lambda X: pa.Table.from_pandas(dated(X)),
    "pandas on arrow": lambda X: dated(X).astype({"when": "timestamp[ms][pyarrow]"}),
}


@pytest.fixture(scope="module")
def small():
    X, y, _ = network(20, 12)
    return X, y, FRKRegressor(time="when", n_knots=60).fit(X, y)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.mostly_slow
def test_the_unit_and_the_type_of_time_change_no_prediction(small, spelling):
    (X, y, plain) = small
    spell = SPELLINGS[spelling]
    model = FRKRegressor(time=2, n_knots=60).fit(spell(X), y)
    new = X[:30].add([3, 0, 1])
    assert_allclose(model.predict(spell(new), True), plain.predict(new, True), atol=1e-5)
    unit = {"seconds": 86400, "years": 1 / 365}.get(spelling, 1)
    assert model.time_range_ == pytest.approx(unit * plain.time_range_, rel=1e-4)


def test_times_that_cannot_be_read_are_refused(small):
    X, y, plain = small
    model = FRKRegressor(time="when", n_knots=60).fit(zoned(dated(X), "Europe/Paris"), y)
    assert_allclose(model.predict(zoned(dated(X), "Asia/Tokyo")), plain.predict(X), atol=1e-5)
    for fitted, given in ((model, dated(X)), (model, X), (plain, dated(X))):
        with pytest.raises(ValueError, match="fitted to times that are"):
            fitted.predict(given)
    for options, given, message in [
        ({}, dated(X), "Name the column in `time`"),
        ({"time": "when"}, dated(X).astype({"when": str}), "pandas.to_datetime"),
        ({"time": "when"}, dated(X.assign(when=X["when"].shift())), "1 in column 'when'"),
        ({"time": "day"}, X, "time names the column 'day'"),
        ({"time": 1, "coords": [0, 1]}, X, "Take it out of coords"),
        ({"time": 2, "covariance": "unstructured"}, X, "Give each time a column of y"),
    ]:
        with pytest.raises(ValueError, match=message):
            FRKRegressor(**options).fit(given, y)


def test_text_means_the_same_time_in_predict_and_on_a_grid(small):
    X, y, _ = small
    model = FRKRegressor(time="when", n_knots=60).fit(dated(X), y)
    row = pd.DataFrame({"east": [50], "north": [25], "when": pd.Timestamp("2021-03-25 06:00")})
    for text in ("2021-03-25 06:00", "2021-03-25T06", "20210325T060000.0", "2021032506"):
        assert model.predict(row.assign(when=text)) == model.predict(row)
        for times in (text, pd.Series([text])):
            grid = model.predict_grid((50, 50, 25, 25), shape=(1, 1), times=times)
            assert_allclose(grid["mean"].item(), model.predict(row))
    for text in ("20210401", "202104", "2021-04"):
        assert model.predict_grid(shape=(1, 1), times=text)["time"] == np.datetime64("2021-04-01")
    with pytest.raises(ValueError, match="not in ISO 8601"):
        model.predict_grid(times="04/01/2021")


def test_a_grid_does_not_guess_the_time_zone(small):
    X, y, _ = small
    model = FRKRegressor(time="when", n_knots=60).fit(zoned(dated(X), "America/Lima"), y)
    grid = model.predict_grid(shape=(2, 2), times="2021-03-25 19:00-05:00")
    assert grid["time"] == np.datetime64("2021-03-26")
    again = grid.indexes["time"].tz_localize("UTC")
    assert model.predict_grid(shape=(2, 2), times=again).identical(grid)
    for times in ("2021-03-26", grid["time"], datetime.date(2021, 3, 26)):
        with pytest.raises(ValueError, match="without a time zone"):
            model.predict_grid(shape=(2, 2), times=times)


def test_dates_do_not_pass_for_numbers(small):
    X, y, plain = small
    model = FRKRegressor(time="when", n_knots=60)
    days = dated(X + 5)["when"]
    with pytest.raises(ValueError, match=r"dates as digits.*to_datetime"):
        model.fit(X.assign(when=days.dt.strftime("%Y%m%d")), y)
    assert_allclose(plain.predict(X.astype({"when": str})), plain.predict(X))
    with pytest.raises(ValueError, match=r"cftime\.date2num"):
        model.fit(X.assign(when=[cftime.Datetime360Day(2021, 2, 30)] * len(X)), y)


@pytest.mark.parametrize("blank", [None, np.nan, pd.NaT])
def test_a_missing_date_is_called_missing_in_any_row(small, blank):
    X, y, _ = small
    days = dated(X)["when"].dt.date.to_numpy(copy=True)
    days[0] = blank
    with pytest.raises(ValueError, match="NaN or inf: 1 in column 'when'"):
        FRKRegressor(time="when").fit(X.assign(when=days), y)


def test_on_dask(small):
    X, y, _ = small
    frame = dd.from_pandas(dated(X).assign(y=y), npartitions=3)
    lazy = frame.drop(columns="y")
    model = FRKRegressor(time="when", n_knots=60)
    new = dated(X + 0.1)
    expected = model.fit(dated(X), y).predict(new)
    assert_allclose(model.fit(lazy, frame["y"]).predict(new), expected, atol=1e-5)
    assert_allclose(model.predict(lazy).compute(), model.predict(dated(X)))


def test_grids_have_real_datetimes(fit, small, tmp_path):
    model = fit[0]
    wanted = pd.to_datetime(["2021-03-25 06:00:01", "2021-04-01 00:00:00"])
    grid = model.predict_grid((0, 100, 0, 50), 25, times=wanted)
    assert grid["mean"].dims == ("time", "y", "x")
    assert_array_equal(grid["time"], wanted)
    row = pd.DataFrame({"east": [75], "north": [25], "when": wanted[:1]})
    assert_allclose(grid["mean"].sel(x=75, y=25)[0], model.predict(row))
    grid.to_netcdf(tmp_path / "grid.nc")
    assert_array_equal(xr.load_dataset(tmp_path / "grid.nc")["time"], wanted)
    for same in ("2021-04-01", datetime.date(2021, 4, 1), wanted[1], wanted.to_numpy()[1]):
        assert model.predict_grid((0, 100, 0, 50), 25, times=same).identical(grid.isel(time=[1]))
    last = model.predict_grid(shape=(9, 9), max_distance=5)
    assert last["time"] == np.datetime64("2021-04-25")
    assert 0 < last["mean"].count() < 81
    assert_array_equal(small[2].predict_grid(shape=(2, 2), times=[1, 2.5])["time"], [1, 2.5])
    with pytest.raises(ValueError, match="Convert them to the same kind"):
        model.predict_grid(times=3.0)
    with pytest.raises(ValueError, match="This model has no time"):
        FRKRegressor(n_knots=20).fit(*make_case()[:2]).predict_grid(times=3.0)


def test_covariates_on_a_grid_may_last_or_change(small):
    X, y, _ = small
    X = dated(X).assign(c=np.random.default_rng(0).normal(size=len(X)))
    model = FRKRegressor(time="when", n_knots=60).fit(X, y + X["c"])
    times = START + pd.to_timedelta([1, 3], unit="D")

    def grid(layer):
        return model.predict_grid((0, 100, 0, 50), 50, covariates={"c": layer}, times=times)["mean"]

    lasting = xr.DataArray([[0, 1], [1, 2.0]], {"y": [0, 50], "x": [0, 100]})
    values = np.array([[0, 0.5, 1], [1, 1.5, 2]])
    series = xr.DataArray([0, 2.0], {"time": START + pd.to_timedelta([0, 4], unit="D")})
    steps = np.array([0.5, 1.5])[:, None, None] * np.ones((2, 3))
    for layer, expected in [
        (lasting, [values] * 2),
        (values, [values] * 2),
        (series, steps),
        (lasting * series, values * steps),
        (values * steps, values * steps),
    ]:
        assert_allclose(grid(layer) - grid(0), model.coef_[3] * np.array(expected), atol=0.02)
    with pytest.warns(UserWarning, match="all NaN at 1 of its 2 times"):
        early = grid(lasting * series.assign_coords(time=times - pd.Timedelta("1D")))
    assert early[1].isnull().all()  # no value is invented for a later day
    with pytest.raises(ValueError, match="labels along 'time'"):
        grid(series.assign_coords(time=[0, 4]))


def test_plots_and_diagnostics(fit):
    model, X, y, _, is_seen = fit
    ax = plotting.plot_prediction(model, times="2021-04-01", shape=(5, 6))
    assert (ax.get_title(), ax.get_xlabel()) == ("2021-04-01", "east")
    expected = model.predict_grid(times="2021-04-01", shape=(5, 6))["mean"][0]
    assert_allclose(ax.collections[0].get_array(), expected)
    assert plotting.plot_std(model, shape=(5, 6)).get_title() == "2021-04-25"
    assert plotting.plot_local_scale(model, shape=(5, 6)).collections[0].get_array().shape == (5, 6)
    assert len(plotting.plot_knots(model).collections) == 2
    with pytest.raises(ValueError, match="A map shows one time"):
        plotting.plot_prediction(model, times=["2021-04-01", "2021-04-02"], shape=(5, 6))
    lags = diagnostics.semivariogram(model, dated(X[is_seen]), y[is_seen], 5, max_distance=30)
    assert_allclose(lags.fitted, lags.empirical, rtol=0.35)
    assert diagnostics.coverage_by_roughness(model).coverage.min() > 0.92


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gross errors")
def test_outliers_and_local_variance_in_time():
    X, y, _ = network(60, 20)
    y[[50, 400]] += 12
    model = FRKRegressor(time="when", n_knots=100)
    assert_array_equal(diagnostics.find_outliers(model.fit(dated(X), y)), [50, 400])
    X, y, _ = network(60, 20)
    model.fit(X, y + np.random.default_rng(0).normal(0, 1.5 * (X["east"] > 50)))
    scale = diagnostics.local_scale(model, X)
    assert np.median(scale[X["east"] > 60]) > 2 * np.median(scale[X["east"] < 40])
