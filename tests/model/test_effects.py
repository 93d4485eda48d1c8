"""Groups, smooth effects and varying slopes."""

import pickle

import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, CubicSpline
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_frk import (
    CokrigingRegressor,
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    diagnostics,
    plotting,
)
from sklearn_frk._parameters import Parameter

from cases import finite_differences, first_of, moved
from dense import DenseKriging, basis
from dense_variational import DenseVariational
from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")
KINDS = ("group", "smooth", "varying")
N_LEVELS = 7


class WithEffect:
    """The dense equations, where the third column has an effect of some kind."""

    def own_columns(self, X):
        term = self.model._posterior.model.terms[-1]
        values = X[:, 2]
        if term.kind == "group":
            return 1.0 * (values[:, None] == term.levels)
        if term.kind == "smooth":
            return BSpline(np.pad(term.knots, 3, mode="edge"), np.eye(len(term)), 3)(values)
        knots = self.geometry.coordinates(term.mesh_field.resolution.points)
        standardised = (values[:, None] - term.mean_value) / term.scale
        return basis(X[:, :2], [knots], 1.5, normalised=True) * standardised

    def basis(self, X):
        return np.hstack([super().basis(X), self.own_columns(X)])

    def regressors(self, X):
        return super().regressors(X[:, : 2 if self.model.effects[2] == "group" else 3])

    def new_stations(self, X):
        is_new = (X[:, 2] >= N_LEVELS) & (self.model.effects[2] == "group")
        return self.K[-1, -1] * (X[:, 2:3] == X[:, 2]) * is_new


class DenseGaussian(WithEffect, DenseKriging):
    pass


class DensePoisson(WithEffect, DenseVariational):
    pass


def repeated_sites(n=60):
    """A third of the sites have three rows, which differ in the third column."""
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 10, (n, 2))[np.r_[np.arange(n), np.tile(np.arange(n // 3), 2)]]
    values = rng.integers(N_LEVELS, size=len(places))
    y = np.sin(places[:, 0] / 2) + np.cos(values) + rng.normal(0, 0.2, len(places))
    return np.c_[places, values], y, rng.uniform(0.5, 2, len(y))


def targets(X, kind):
    """Observed sites and new ones, of which some have new levels."""
    new = np.vstack([X[:6], 0.97 * X[:6] + 0.03 * X[6:12]])
    new[:, 2] = [0, 1, 2, 9, 9, 8, 3, 4, 5, 9, 8, 8] if kind == "group" else np.linspace(0, 6, 12)
    return new


@pytest.fixture(params=[("white", 260), ("matern", 60)])
def options(request, all_neighbours):
    fine_scale, n_knots = request.param  # the factor is dense up to an order of 200
    return {"fine_scale": fine_scale, "n_knots": n_knots, "tol": 0.05}


@pytest.mark.filterwarnings("ignore:.*no training row had")
@pytest.mark.parametrize("kind", KINDS)
def test_gaussian_fits_agree_with_the_dense_equations(kind, options):
    X, y, weight = repeated_sites()
    model = FRKRegressor(effects={2: kind}, robust=False, local_variance=False, **options)
    dense = DenseGaussian(model.fit(X, y, weight), X, y, weight)
    new = targets(X, kind)
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood(), abs=1e-6)
    mean, covariance = dense.predict(new)
    for fitted in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(fitted.predict(new, True), [mean, covariance.diagonal() ** 0.5], atol=1e-6)
    assert_allclose(model.predict(new, return_cov=True)[1], covariance, atol=1e-6)
    blocks = model.predict_blocks(new, np.zeros(12), return_std=True)
    assert_allclose(np.ravel(blocks), [mean.mean(), covariance.mean() ** 0.5], atol=1e-6)

    left_out = np.transpose(model.loo_predict(return_std=True))
    for row in (0, 50, 70):
        others = np.arange(len(y)) != row
        mean, variance = DenseGaussian(model, X[others], y[others], weight[others]).predict(
            X[[row]]
        )
        assert_allclose(left_out[row], [mean[0], variance[0, 0] ** 0.5], atol=1e-6)

    # At one place, the effect is the prediction less its mean over the training rows' values.
    at_one_place = np.c_[np.tile(new[7, :2], (len(X) + 1, 1)), np.append(new[7, 2], X[:, 2])]
    contrast = np.append(1, -weight / weight.sum())
    if kind == "varying":
        contrast /= contrast @ at_one_place[:, 2]
    mean, covariance = dense.predict(at_one_place)
    expected = contrast @ mean, np.sqrt(contrast @ covariance @ contrast)
    assert_allclose(np.ravel(model.predict_effect(new[[7]], 2, True)), expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*no training row had")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_poisson_fits_agree_with_the_dense_equations(kind, options, monkeypatch):
    set_sizes(monkeypatch, final_tolerance=1e-16)
    monkeypatch.setattr("sklearn_frk._fitting.fit.correct_totals", lambda posterior, _: posterior)
    X, y, weight = repeated_sites()
    X = np.c_[X, np.ones(len(X))]
    counts = np.random.default_rng(0).poisson(np.exp(1 + y))
    model = GeneralizedFRKRegressor(effects={2: kind}, exposure=3, **options).fit(X, counts, weight)
    dense = DensePoisson(model, X, counts, weight)
    new = targets(X, kind)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood, abs=1e-6)
    mean, covariance = dense.predict(new)
    assert_allclose(
        model.predict_latent(new, True), [mean, covariance.diagonal() ** 0.5], atol=1e-6
    )
    assert_allclose(model.loo_predict(), dense.expected(dense.mean, *dense.left_out), rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
@pytest.mark.usefixtures("converged_slopes")
def test_the_gradient_agrees_with_finite_differences(kind, options):
    start, objective = first_of(FRKRegressor(effects={2: kind}, **options), *repeated_sites())
    start = moved(start, np.random.default_rng(0).uniform(-0.15, 0.15, len(start.free())))
    assert start.free(f"{kind} 2.variance")
    differences = finite_differences(lambda other: objective(other).value, start)
    assert_allclose(objective(start).derivatives[0], differences, rtol=1e-5, atol=1e-5)


def test_gradients_follow_the_names_of_the_parameters_and_not_their_order():
    start, objective = first_of(FRKRegressor(n_knots=60, effects={2: "group"}), *repeated_sites())
    backwards = start.replace(parameters=start.parameters[::-1])
    gradient = objective(start).derivatives[0]
    assert_allclose(objective(backwards).derivatives[0], gradient[::-1], atol=1e-9)

    stray = start.replace(parameters=(*start.parameters, Parameter("stray.range", 1.0, 1.0)))
    with pytest.raises(KeyError, match="stray"):
        _ = objective(stray).derivatives


def survey(seed=0, n=300):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(0, 10, (n, 4)), columns=["x", "y", "depth", "elev"])
    X["soil"] = rng.choice(["clay", "loam", "sand"], n)
    parts = X["soil"].map({"clay": -1, "loam": 0, "sand": 1}) + np.sin(X["depth"] / 2)
    truth = np.sin(X["x"] / 2) + parts + (X["elev"] - 5) * X["y"] / 30
    return X, (truth + rng.normal(0, 0.2, n)).to_numpy(float)


@pytest.fixture(scope="module")
def fitted():
    return FRKRegressor(effects={"depth": "smooth", "elev": "varying"}).fit(*survey())


def test_each_effect_is_found_and_shown(fitted):
    X, _ = survey()
    soil = X["soil"].map({"clay": -1, "loam": 0, "sand": 1})
    curve = np.sin(X["depth"] / 2)
    truths = {"soil": soil - soil.mean(), "depth": curve - curve.mean(), "elev": X["y"] / 30}
    for column, truth in truths.items():
        assert np.sqrt(np.mean((fitted.predict_effect(X, column) - truth) ** 2)) < 0.04
    assert all(word in fitted.summary() for word in ("among 3 levels", "smooth", "varying"))
    ticks = plotting.plot_effect(fitted, "soil").get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["clay", "loam", "sand"]
    depth, effect = plotting.plot_effect(fitted, "depth").lines[0].get_data()
    assert_allclose(effect, np.sin(depth / 2) - curve.mean(), atol=0.15)
    slopes = plotting.plot_effect(fitted, "elev").collections[-1].get_array()
    assert slopes[-1].mean() - slopes[0].mean() == pytest.approx(1 / 3, abs=0.08)


def test_the_penalty_is_that_of_a_smoothing_spline_which_goes_on_in_a_line(fitted):
    term = fitted._posterior.model.terms[-3]
    nodes = np.linspace(0, 1, 50)
    cubic = np.linalg.lstsq(term._splines(nodes), CubicSpline(nodes, nodes**3)(nodes), rcond=None)[
        0
    ]
    precision, factor = term._prior
    assert cubic @ precision @ cubic > 12 * factor  # ∫ (6x)² dx, and the line's part
    X = survey()[0][:4].assign(depth=[12, 14, 16, 18])
    effect, std = fitted.predict_effect(X, "depth", return_std=True)
    assert_allclose(np.diff(effect, 2), 0, atol=1e-9)
    assert np.all(np.diff(std) > 0)


def test_unseen_and_missing_levels_get_the_groups_variance(fitted):
    X = survey()[0][:1].loc[[0] * 3].assign(soil=["loam", "peat", None])
    with pytest.warns(UserWarning, match=r"'soil' has 1 level.*\['peat'\]"):
        mean, std = fitted.predict(X, return_std=True)
    assert_allclose([mean[1], std[1]], [mean[2], std[2]])
    assert std[2] > 5 * std[0]


def test_tables_of_any_library_and_type_give_one_fit():
    X, y = survey(n=150)
    X.loc[:9, "soil"] = None
    model = FRKRegressor(n_knots=40, fine_scale="matern")
    expected = clone(model).fit(X, y).predict(X[:20], return_std=True)
    codes = X.assign(soil=X["soil"].map({"clay": 7, "loam": 3, "sand": 5})).to_numpy(float)
    for table, effects in [
        (X.astype({"soil": "category"})[["soil", "x", "y", "depth", "elev"]], None),
        (polars.from_pandas(X), None),
        (polars.from_pandas(X).cast({"soil": polars.Categorical}), None),
        (X.to_numpy(), {4: "group"}),
        (codes, {-1: "group"}),
    ]:
        other = clone(model).set_params(effects=effects).fit(table, y)
        assert_allclose(other.predict(table[:20], return_std=True), expected, atol=1e-6)
    frame = dd.from_pandas(X.assign(reading=y), 3)
    lazy = clone(model).fit(frame[list(X)], frame["reading"])
    assert_allclose(lazy.predict(frame[list(X)]).compute()[:20], expected[0], atol=1e-6)


def test_a_covariance_grids_and_polygons_carry_the_effects(fitted):
    X, y = survey()
    again = FRKRegressor(covariance=pickle.loads(pickle.dumps(fitted.covariance_))).fit(X, y)
    assert_allclose(again.predict(X, True), fitted.predict(X, True), atol=1e-6)
    with pytest.raises(ValueError, match="learnt with the effects"):
        again.fit(X.drop(columns="soil"), y)
    rows = pd.DataFrame(
        {"x": [2.0, 8], "y": 5.0, "depth": 3.0, "elev": 4.0, "soil": ["clay", None]}
    )
    layers = {"depth": 3, "elev": 4}
    grids = [
        fitted.predict_grid((2, 8, 5, 5), 6, covariates=layers | {"soil": s})
        for s in ("clay", None)
    ]
    assert_allclose([grids[0]["mean"][0, 0], grids[1]["mean"][0, 1]], fitted.predict(rows))
    shapes = geopandas.GeoSeries.from_xy(X["x"], X["y"]).buffer(0.2, cap_style="square")
    areas = geopandas.GeoDataFrame(X.drop(columns=["x", "y"]), geometry=shapes)
    assert clone(fitted).fit(areas[:100], y[:100]).score(areas[100:], y[100:]) > 0.9


def test_with_time_classes_and_a_second_variable():
    (X, y) = survey()
    (new, truth) = survey(1)
    assert FRKClassifier().fit(X, y > 0).score(new, truth > 0) > 0.8
    both = CokrigingRegressor().fit(X, np.c_[y, np.where(X.index < 99, 2 * y + X["x"], np.nan)])
    assert both.score(new, np.c_[truth, 2 * truth + new["x"]]) > 0.8
    timed = FRKRegressor(time="elev", effects={"elev": "varying", "depth": "smooth"}).fit(X, y)
    assert np.corrcoef(timed.predict_effect(new, "elev"), new["y"])[0, 1] > 0.8


@pytest.mark.parametrize("is_local", [True, False])
def test_many_levels_give_nearly_the_fit_that_links_them_all(is_local, monkeypatch):
    X, y = survey(n=1500)
    rng = np.random.default_rng(0)
    level = (
        (X["x"] // 0.6 * 17 + X["y"] // 0.6).astype(int)
        if is_local
        else rng.integers(300, size=1500)
    )
    X = X.assign(level=level)
    y = y + rng.normal(0, 0.5, 300)[level]
    model = FRKRegressor(effects={"level": "group"}, n_knots=150, local_variance=False).fit(X, y)
    set_sizes(monkeypatch, wide_levels=20)
    other = FRKRegressor(covariance=model.covariance_).fit(X, y)
    assert other._posterior.basis.knots.is_unlinked.any() != is_local
    (mean, std) = other.predict(X[:99], True)
    expected = model.predict(X[:99], True)
    assert_allclose(mean, expected[0], atol=1e-5)
    assert np.mean(std / expected[1]) == pytest.approx(1, abs=1e-6 if is_local else 0.1)
    variances = [
        fit._posterior.model["group 5.variance"] for fit in (model, clone(model).fit(X, y))
    ]
    assert variances[1] == pytest.approx(variances[0], rel=0.1)


def test_a_learner_gets_text_and_gaps_if_it_can_read_them():
    (X, y) = survey()
    (new, truth) = survey(1)
    encode = make_column_transformer((OneHotEncoder(), ["soil"]), remainder="passthrough")
    for mean in make_pipeline(encode, Ridge()), RandomForestRegressor(5):
        model = FRKRegressor(mean=mean, effects={"depth": "smooth"}, n_knots=40).fit(X, y)
        assert model.score(new, truth) > 0.85
    assert np.corrcoef(model.predict_effect(new, "depth"), np.sin(new["depth"] / 2))[0, 1] > 0.95
    with pytest.raises(ValueError, match="holds an unknown part"):
        model.predict_effect(new, "elev")
    X.loc[::5, "depth"] = new.loc[::5, "depth"] = np.nan
    model = FRKRegressor(mean=HistGradientBoostingRegressor(max_iter=30), n_knots=40).fit(X, y)
    assert model.score(new, truth) > 0.75
    assert len(diagnostics.find_outliers(model)) < 5
    for mean in None, Ridge():
        with pytest.raises(ValueError, match=r"'depth'.*SimpleImputer"):
            FRKRegressor(mean=mean).fit(X, y)


def test_an_identifier_is_warned_of():
    X, y = survey(n=60)
    with pytest.warns(UserWarning, match="'core'.*probably an identifier"):
        FRKRegressor(n_knots=40).fit(X.assign(core="c" + X.index.astype(str)), y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effects": {"deep": "smooth"}}, "effects names the column 'deep'"),
        ({"effects": {"depth": "smoth"}}, "Did you mean 'smooth'"),
        ({"effects": ["depth"]}, "must be None or a dict"),
        ({"effects": {"soil": "smooth"}}, r"'soil' of X must hold numbers"),
        ({"effects": {"depth": "smooth", 2: "group"}}, "two kinds"),
        ({"effects": {"one": "smooth"}}, "'one' of X is constant"),
        ({"covariance": "unstructured"}, "unstructured K, and groups"),
    ],
)
def test_bad_effects_are_refused(arguments, message):
    X, y = survey(n=60)
    with pytest.raises(ValueError, match=message):
        FRKRegressor(**arguments).fit(X.assign(one=1), y)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_an_effect_hides_no_gross_error(kind):
    X, _ = survey()
    a = (3 * X["depth"]).round() / 3
    rng = np.random.default_rng(1)
    effect = (a - 5) * np.sin(X["y"] / 4) if kind == "varying" else 3 * np.sin(a)
    y = (np.sin(X["x"] / 2) + effect + rng.normal(0, 0.1, 300)).to_numpy(copy=True)
    y[[7, 50]] += 6
    with pytest.warns(UserWarning, match="gross errors"):
        model = FRKRegressor(effects={"a": kind}).fit(X[["x", "y"]].assign(a=a), y)
    assert model.outliers_.tolist() == [7, 50]


@pytest.mark.parametrize("labels", [["-1", "7", "2"], 2**60 + np.array([0, 2, 1])])
def test_labels_that_look_like_numbers_stay_apart(labels):
    X, y = survey(n=100)
    named = X.assign(soil=X["soil"].map(dict(zip(["clay", "loam", "sand"], labels, strict=True))))
    model = FRKRegressor(
        n_knots=40, effects=None if isinstance(labels, list) else {"soil": "group"}
    )
    assert_allclose(
        clone(model).fit(named, y).predict(named), model.fit(X, y).predict(X), atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_a_curve_in_what_districts_share_gets_their_group():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 5, (300, 2)), columns=["x", "y"])
    district = (X // 1 @ [1, 5]).astype(int)
    (income, luck) = rng.normal(size=(2, 25))
    X["income"] = income[district]
    y = (income + luck)[district] + rng.normal(0, 0.3, 300)
    model = FRKRegressor(effects={"income": "smooth"}, n_knots=60)
    is_new = district.isin([3, 7, 12, 16, 20])
    unasked = model.fit(X[~is_new], y[~is_new]).predict(X[is_new], return_std=True)
    assert_allclose(model.predict(X.astype("float32")), model.predict(X), atol=1e-4)
    named = X.assign(district=district.astype(str))
    with pytest.warns(UserWarning, match="5 level"):
        asked = model.fit(named[~is_new], y[~is_new]).predict(named[is_new], return_std=True)
    assert_allclose(unasked, asked, atol=0.02)
    assert "sets" not in model.summary()
