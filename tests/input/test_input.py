"""Awkward input gets the right result, or an error that names the cause."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from sklearn_frk import FRKRegressor

from cases import make_case, square_knots

X, Y, _ = make_case()


@pytest.fixture
def model(form):
    return FRKRegressor(covariance=form, n_knots=60)


def with_values(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.float16),
        lambda a: a.astype(">f4"),
        lambda a: a.astype(object),
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: a.repeat(2, axis=0)[::2],
    ],
)
@pytest.mark.mostly_slow
def test_any_numeric_type_or_layout(model, convert):
    whole_X = np.rint(20 * (X + np.array([0, 0, 5])))
    whole_y = np.rint(10 * (Y + 10))
    expected = model.fit(whole_X, whole_y).predict(whole_X, return_std=True)
    model.fit(convert(whole_X), convert(whole_y), convert(np.ones(300)))
    assert_allclose(model.predict(convert(whole_X), return_std=True), expected, rtol=1e-9)


def test_changing_the_inputs_afterwards_changes_nothing(model):
    mine = X.copy()
    values = Y.copy()
    expected = model.fit(mine, values).predict(X)
    mine[:] = values[:] = 0
    assert_allclose(model.predict(X), expected)


def test_longitude_conventions_may_be_mixed(model):
    lon_lat, y, options = make_case("date line")
    wrapped = with_values(lon_lat, np.s_[:, 0], (lon_lat[:, 0] + 180) % 360 - 180)
    expected = model.set_params(**options).fit(lon_lat, y).predict(lon_lat, return_std=True)
    assert_allclose(model.predict(wrapped, return_std=True), expected, rtol=1e-9)
    assert_allclose(model.fit(wrapped, y).predict(lon_lat, return_std=True), expected, rtol=1e-7)


@pytest.mark.parametrize("b_bounds", ["auto", "fixed"])
@pytest.mark.parametrize("metric", ["euclidean", "great_circle"])
@pytest.mark.parametrize(
    "layout", ["diagonal", "constant axis", "grid", "two sites", "outlier", "near twins", "tiny"]
)
@pytest.mark.filterwarnings("ignore:No spatial signal")
@pytest.mark.mostly_slow
def test_degenerate_layouts(form, b_bounds, metric, layout):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, 100)
    sites = {
        "diagonal": np.column_stack([t, 2 * t]),
        "constant axis": np.column_stack([t, 0 * t]),
        "grid": np.mgrid[:10, :10].reshape(2, -1).T,
        "two sites": np.tile([[0, 0], [1, 1]], (10, 1)),
        "outlier": np.vstack([X[:99, :2] / 100, [80, 80]]),
        "near twins": X[:50, :2].repeat(2, axis=0) + rng.normal(0, 1e-7, (100, 2)),
        "tiny": 45 + X[:100, :2] * 1e-5,
    }[layout]
    hidden = np.sin(sites[:, 0] / sites[:, 0].std())
    y = hidden + rng.normal(0, 0.1, len(sites))
    model = FRKRegressor(covariance=form, b_bounds=b_bounds, metric=metric).fit(sites, y)
    mean, std = model.predict(np.vstack([sites, sites + np.ptp(sites) / 100]), return_std=True)
    assert np.isfinite(mean).all()
    assert np.all((std > 0) & np.isfinite(std))
    assert np.sqrt(np.mean((mean[: len(y)] - hidden) ** 2)) < 0.15


@pytest.mark.filterwarnings("ignore:No spatial signal")
@pytest.mark.parametrize("n", [4, 5, 8])
def test_very_few_rows_fit_with_wide_intervals(form, n):
    y = Y - 2 * X[:, 2]
    mean, std = (
        FRKRegressor(covariance=form)
        .fit(X[:n, :2], y[:n])
        .predict(X[:n, :2] + 0.5, return_std=True, include_noise=True)
    )
    assert np.all(np.abs(mean - y[:n].mean()) < 3 * np.ptp(y[:n]))
    assert np.all(std > 0.01 * y.std())


@pytest.mark.parametrize("noise_variance", ["auto", 0])
@pytest.mark.parametrize("dimension", [1, 2])
def test_noise_free_data(form, noise_variance, dimension):
    sites = X[:, :dimension]
    y = np.sin(sites / 2).sum(axis=1)
    model = FRKRegressor(covariance=form, noise_variance=noise_variance).fit(sites[:250], y[:250])
    mean, std = model.predict(sites, return_std=True)
    assert_allclose(mean[:250], y[:250], atol=1e-9 if noise_variance == 0 else 0.05)
    assert np.sqrt(np.mean((mean - y)[250:] ** 2)) < 0.05
    assert np.all(std >= 0)
    assert np.isfinite(model.K_).all()
    assert np.isfinite(model.loo_predict(return_std=True)).all()


@pytest.mark.parametrize(
    "y", [0 * Y, 0 * Y + 7e8, X @ [1, 2, 3]], ids=["zero", "constant", "linear"]
)
@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_a_target_that_the_mean_explains(model, y):
    mean, std = model.fit(X[:250], y[:250]).predict(X, return_std=True)
    assert_allclose(mean, y, rtol=1e-9, atol=1e-9)
    assert np.all(std <= 1e-9 * (1 + np.abs(y).max()))


@pytest.mark.filterwarnings("error:No spatial signal")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["few sites", "spikes", "faint", "covariate", "trend"])
@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:.*gross errors")
def test_a_signal_is_not_denied(kind, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, ({"few sites": 30, "faint": 20_000}.get(kind, 300), 2))
    wave = np.sin(X[:, 0] / 1.5) * np.cos(X[:, 1] / 1.5)
    noise = rng.normal(size=len(X))
    y = {
        "few sites": wave,
        "spikes": wave + 1000 * (np.arange(len(X)) < 3),
        "faint": 0.18 * wave + noise,
        "covariate": wave + 0.1 * noise,
        "trend": X[:, 0] + noise,
    }[kind]
    X = np.column_stack([X, wave]) if kind == "covariate" else X
    assert FRKRegressor(n_knots=60).fit(X, y).converged_


def test_the_coordinates_are_not_blamed_for_what_a_covariate_explains():
    noise = np.random.default_rng(0).normal(size=len(X))
    with pytest.warns(UserWarning, match="No spatial signal.*covariates explain") as caught:
        FRKRegressor(n_knots=60).fit(X, 3 * X[:, 2] + noise)
    assert "coords" not in str(caught[0].message)
    with pytest.warns(UserWarning, match="No spatial signal.*Check that coords"):
        FRKRegressor(n_knots=60).fit(X, noise)


def test_collinear_and_constant_covariates_change_no_flat_slope(model, flat_slopes):
    expected = model.fit(X, Y).predict(X, return_std=True)
    padded = np.column_stack([X, 0 * Y, 0 * Y + 0.1, 3 * X[:, 2] - X[:, 0]])
    assert_allclose(model.fit(padded, Y).predict(padded, return_std=True), expected, rtol=1e-6)
    assert_allclose(padded @ model.coef_ + model.intercept_, model.predict_components(padded).mean)


def test_one_enormous_weight_does_not_flatten_the_map(model):
    heavy, enormous = (
        model.fit(X, Y, with_values(0 * Y + 1, 0, w)).predict(X + 0.01) for w in (1e3, 1e12)
    )
    assert np.std(heavy - enormous) < 0.1


def test_half_precision_multipliers_do_not_overflow(model):
    model.set_params(noise_variance=1e7).fit(X, 1e4 * Y)
    _, std = model.predict(X, True, include_noise=True, v_noise=np.full(300, 100, np.float16))
    assert_allclose(std**2, 1e9, rtol=0.1)


def test_attributes_follow_longitudes_from_0_to_360(model):
    lon_lat, y, options = make_case("region")
    lon_lat[:, 0] += 250
    model.set_params(**options).fit(lon_lat, y)
    assert_allclose(
        lon_lat @ model.coef_ + model.intercept_, model.predict_components(lon_lat).mean
    )
    assert model.knots_[-1][:, 0].min() > 180


def test_more_flat_slopes_than_rows(model, flat_slopes):
    wide = np.random.default_rng(0).random((12, 20))
    with pytest.warns(UserWarning, match="reproduce all 12 rows"):
        assert_allclose(model.fit(wide, Y[:12]).predict(wide), Y[:12])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": with_values(X, np.s_[:3, 1], np.nan)}, "NaN or inf: 3 in column 1"),
        (
            {"X": pd.DataFrame(with_values(X, (5, 2), np.inf), columns=["a", "b", "elev"])},
            "1 in column 'elev'",
        ),
        ({"y": with_values(Y, [1, 2], np.nan)}, "y contains 2 values that are NaN"),
        ({"y": np.ma.masked_equal(with_values(Y, 4, -9999), -9999)}, "y contains 1 values"),
        ({"X": np.ma.masked_equal(with_values(X, (4, 2), -9999), -9999)}, "1 in column 2"),
        ({"y": [None, *Y[1:]]}, "y contains 1 values"),
        ({"y": Y[1:]}, "inconsistent numbers of samples: 300 and 299"),
        (
            {"sample_weight": with_values(Y**2, 0, -1)},
            "sample_weight contains 1 values that are negative",
        ),
        ({"sample_weight": 0 * Y}, "sample_weight is zero"),
        ({"sample_weight": np.ones(5)}, "sample_weight must have one value for each row"),
        ({"v_fine": with_values(Y**2, 0, 0)}, "v_fine contains 1 values that are zero"),
        ({"X": with_values(X, np.s_[:, :2], 4)}, "All rows lie at one site"),
        ({"X": X[:3], "y": Y[:3]}, "Too few rows"),
    ],
)
def test_bad_data_are_named_and_the_model_is_kept(model, arguments, message):
    before = pickle.dumps(model.fit(X[:100, :2], Y[:100] - 2 * X[:100, 2]))
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": X, "y": Y} | arguments)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "matren"}, "covariance must be one of .* Did you mean 'matern'"),
        ({"metric": "greatcircle"}, "metric must be one of .* Did you mean 'great_circle'"),
        ({"method": "EM"}, "method must be one of .* Did you mean 'em'"),
        ({"trend": "quadratic"}, "trend must be one of"),
        ({"anisotropy": "yes"}, "anisotropy must be one of"),
        ({"anisotropy": True, "covariance": "unstructured"}, "unstructured K, and anisotropy=True"),
        ({"n_knots": 2.5}, "n_knots must be 'auto' or an integer"),
        ({"n_resolutions": 0}, "n_resolutions must be"),
        ({"n_resolutions": 500}, "n_resolutions must be at most 12.* use n_knots"),
        ({"noise_variance": -1}, "noise_variance must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"b": -1}, "b must be a positive number"),
        ({"b": (1, 2, 3)}, "b must be .* each of the 2 resolutions"),
        ({"b": 0.3}, "b=0.3.* (uncovered|outside every basis function)"),
        ({"b": 0.2, "knots": [square_knots(5, 5)]}, "b=0.2.* outside every basis function"),
        ({"coords": [0, 7]}, "coords names the column 7"),
        ({"coords": ["lon", "lat"]}, "coords names the column 'lon'.* unnamed"),
        ({"coords": [0, 0]}, "coords must name"),
        ({"coords": [0], "metric": "great_circle"}, "needs two coordinates"),
        ({"knots": 50}, "knots must be a list.* use n_knots"),
        ({"knots": [np.ones((5, 3))]}, r"knots\[0\] has shape \(5, 3\)"),
        ({"knots": [square_knots(3, 3), X[[0, 1, 2, 0], :2]]}, r"knots\[1\] has 2 repeated"),
        ({"knots": [X[:5, :2] * np.nan]}, r"knots\[0\] holds NaN"),
    ],
)
def test_bad_parameters_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X, Y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_zero_noise_cannot_explain_repeated_sites_that_differ(model):
    with pytest.raises(ValueError, match=r"noise_variance=0.* repeated sites"):
        model.set_params(noise_variance=0, robust=False).fit(np.vstack([X, X[:1]]), np.append(Y, 0))


def test_impossible_latitudes_get_a_hint(model):
    lon_lat, y, options = make_case("date line")
    model.set_params(**options).fit(lon_lat, y)
    for call in (lambda X: model.fit(X, y), model.predict):
        with pytest.raises(ValueError, match=r"latitude reaches.* swapped.* projected"):
            call(lon_lat[:, [1, 0, 2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(with_values(X, (0, 2), np.nan)), "1 in column 2"),
        (lambda m: m.predict(X, return_std=True, return_cov=True), "At most one"),
        (lambda m: m.predict(X, v_noise=-1), "v_noise contains"),
        (lambda m: m.predict(X, v_fine=[1, 2]), "v_fine must have one value"),
        (lambda m: m.sample_y(X, 0), "n_samples must be"),
        (lambda m: m.predict_blocks(X, [1, 2]), "groups must have one label"),
        (lambda m: m.predict_blocks(X[:2], [1, np.nan]), "groups contains 1"),
        (lambda m: m.predict_blocks(X[:2], ["a", "b"], [1, 0]), r"weights are all zero .*\['b'\]"),
    ],
)
def test_bad_requests_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model.fit(X, Y))


def messages(call):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        call()
    return [str(warning.message) for warning in caught]


@pytest.mark.mostly_slow
def test_doubtful_uses_each_warn_once(model):
    for call, expected in [
        (lambda: model.fit(X, np.random.default_rng(0).permutation(Y)), "No spatial signal"),
        (
            lambda: model.fit(X, Y).predict(X + np.array([100, 100, 0])),
            "300 points lie far outside",
        ),
        (lambda: model.set_params(noise_variance=20).fit(X, Y), "noise_variance=20 is far above"),
        (
            lambda: model.set_params(noise_variance="auto", b=0.6, knots=square_knots(8, 6)).fit(
                X, Y
            ),
            "outside every basis function",
        ),
    ]:
        (message,) = messages(call)
        assert expected in message


def test_warnings_point_at_the_callers_line(model):
    with pytest.warns(ConvergenceWarning, match="max_iter=1") as caught:
        model.set_params(max_iter=1).fit(X, Y)
    assert (model.n_iter_, model.converged_) == (1, False)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_ordinary_use_draws_no_warning(form):
    assert FRKRegressor(covariance=form).fit(X, Y).score(X, Y) > 0.9


@pytest.mark.filterwarnings("error")
def test_heavy_or_duplicated_rows_draw_no_warning(model):
    heavy = with_values(np.ones(300), np.s_[:5], 1e6)
    assert model.fit(X, Y, heavy).score(X, Y) > 0.9
    assert model.fit(X.repeat(2, axis=0), Y.repeat(2)).score(X, Y) > 0.9


@pytest.mark.parametrize("decimals", [0, 2, 3])
@pytest.mark.usefixtures("flat_slopes")
def test_no_slope_is_fitted_to_the_rounding_of_a_straight_transect(model, decimals):
    rng = np.random.default_rng(0)
    along = rng.uniform(0, 2000, 300)
    sites = [500_000, 5_600_000] + along[:, None] * [np.cos(0.7), np.sin(0.7)]
    y = np.sin(along / 150) + along / 1000 + rng.normal(0, 0.1, 300)
    exact = model.fit(sites, y).coef_
    assert_allclose(model.fit(sites.round(decimals), y).coef_, exact, rtol=0.2)


@pytest.mark.parametrize("library", [pd, pl])
def test_columns_that_are_not_numbers_are_named(model, library):
    day = np.arange(300).astype("datetime64[D]")
    frame = library.DataFrame({"x": X[:, 0], "soil": ["clay", "sand"] * 150, "day": day})
    with pytest.raises(ValueError, match=r"\['day'\] of X hold times"):
        model.fit(frame, Y)
