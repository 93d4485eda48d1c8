"""The classifier and the generalized regressor, as their users meet them."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline

from sklearn_frk import FRKClassifier, GeneralizedFRKRegressor, diagnostics, metrics, plotting
from sklearn_frk._data.observations import Observations

from cases import FAMILIES, make_readings, readings
from sizes import set_sizes

X, COUNTS, _ = make_readings("poisson")
PLACES = X[:, :3]
IS_PRESENT = X[:, 3] < COUNTS
FRAME = pd.DataFrame(X, columns=["east", "north", "depth", "effort"])


@pytest.fixture(scope="module", params=FAMILIES)
def model(request):
    X, y, options = make_readings(request.param)
    return GeneralizedFRKRegressor(n_knots=100, **options).fit(X, y)


@pytest.fixture(scope="module")
def classifier():
    return FRKClassifier(n_knots=100).fit(PLACES, IS_PRESENT)


@pytest.mark.mostly_slow
def test_means_errors_and_quantiles_are_those_of_the_drawn_fields(model):
    new = X[:12] + np.array([0.1, 0.1, 0, 0])
    fields = model.sample_y(new, 40_000)
    (mean, std) = model.predict(new, return_std=True)
    assert_allclose(fields.mean(axis=1), mean, rtol=0.02)
    assert_allclose(fields.std(axis=1), std, rtol=0.04)
    levels = [0.1, 0.5, 0.975]
    assert_allclose(np.quantile(fields, levels, 1).T, model.predict_quantiles(new, levels), 0.04)
    assert_allclose(model.predict(new * [1, 1, 1, 3]), 3 * mean)

    groups = np.arange(12) // 4
    weights = np.arange(1.0, 13)
    summing = (groups == np.arange(3)[:, None]) * weights
    for total, matrix in {True: summing, False: summing / summing.sum(axis=1)[:, None]}.items():
        blocks, errors = model.predict_blocks(new, groups, weights, True, total=total)
        assert_allclose(blocks, matrix @ mean)
        assert_allclose(errors, (matrix @ fields).std(axis=1), rtol=0.12)


def test_quantiles_of_a_new_reading(model):
    rng = np.random.default_rng(0)
    levels = np.array([0.025, 0.5, 0.9])
    quantiles = model.predict_quantiles(X[:8], levels, include_noise=True)
    latent = rng.normal(*model.predict_latent(X[:8], return_std=True), (50_000, 8))
    own = model.dispersion_, getattr(model, "power_", None)
    drawn = readings(model.family, latent, X[:8, 3], rng, *own)[:, :, None]
    assert np.all(np.mean(drawn < quantiles, axis=0) < levels + 0.02)
    assert np.all(np.mean(drawn <= quantiles, axis=0) > levels - 0.02)
    assert_allclose(model.predict_quantiles(X[5:6], levels, True), quantiles[5:6], rtol=1e-12)


def test_a_grid_has_an_exposure_of_one_unless_it_is_given(model):
    grid = model.predict_grid((1, 9, 1, 6), shape=(3, 4), covariates={2: 0.5})
    mean, std = model.predict([[1, 1, 0.5, 1]], return_std=True)
    assert_allclose([grid["mean"][0, 0], grid["std"][0, 0]], [*mean, *std])
    doubled = model.predict_grid((1, 9, 1, 6), shape=(3, 4), covariates={2: 0.5, 3: 2})
    assert_allclose(doubled["mean"], 2 * grid["mean"])
    assert not model.predict_grid(shape=(3, 4), covariates={2: 0.5, 3: 0})["mean"].any()


def test_the_summary_names_the_family_and_its_parameters(model):
    lines = dict(line.split()[:2] for line in model.summary().splitlines() if line)
    assert lines["family"] == model.family
    assert ("dispersion" in lines) == (model.family not in ("poisson", "binomial"))
    assert ("power" in lines) == hasattr(model, "power_") == (model.family == "tweedie")
    assert model.coef_[3] == 0


def test_probabilities_average_over_the_field(classifier):
    new = PLACES[:12] + 0.1
    chances = classifier.predict_proba(new)
    assert_allclose(chances[:, 1], classifier.sample_y(new, 40_000).mean(axis=1), atol=0.004)
    assert np.all(
        np.abs(classifier.decision_function(new)) < np.abs(classifier.predict_latent(new))
    )
    assert_allclose(
        classifier.predict_quantiles(new, 0.5)[:, 0], expit(classifier.predict_latent(new))
    )
    as_counts = GeneralizedFRKRegressor(n_knots=100, family="binomial").fit(PLACES, IS_PRESENT)
    assert_allclose(as_counts.predict(new), chances[:, 1], rtol=1e-9)


@pytest.mark.parametrize(
    "labels",
    [
        np.where(IS_PRESENT, "present", "absent"),
        np.where(IS_PRESENT, 7, -1).tolist(),
        pd.Series(np.where(IS_PRESENT, "b", "a"), dtype="category"),
        pd.Series(IS_PRESENT, dtype="boolean"),
        pl.Series(np.where(IS_PRESENT, "b", "a")),
    ],
)
def test_any_two_labels(classifier, labels):
    other = clone(classifier).fit(PLACES, labels)
    assert_allclose(other.predict_proba(PLACES), classifier.predict_proba(PLACES))
    assert other.score(PLACES, labels) == classifier.score(PLACES, IS_PRESENT) > 0.75


@pytest.mark.slow
def test_more_classes_go_through_one_against_the_rest(classifier):
    kinds = np.array(["east", "north", "south"])[np.where(X[:, 0] > 6, 0, 1 + (X[:, 1] < 3.5))]
    with pytest.raises(ValueError, match=r"3 classes.*OneVsRestClassifier"):
        clone(classifier).fit(PLACES, kinds)
    several = OneVsRestClassifier(classifier).fit(PLACES[:200], kinds[:200])
    assert several.score(PLACES[200:], kinds[200:]) > 0.9
    assert_allclose(several.predict_proba(PLACES).sum(axis=1), 1)


@pytest.mark.slow
def test_a_search_on_a_frame_with_a_named_exposure():
    model = GeneralizedFRKRegressor(exposure="effort")
    frame = FRAME[["effort", "east", "north", "depth"]]
    search = GridSearchCV(model, {"n_knots": [6, 100]}, scoring="neg_mean_poisson_deviance", cv=2)
    assert search.fit(frame, COUNTS).best_params_ == {"n_knots": 100}
    by_index = GeneralizedFRKRegressor(n_knots=100, exposure=3).fit(sparse.csr_array(X), COUNTS)
    assert_allclose(search.predict(frame), by_index.predict(sparse.csr_array(X)), rtol=1e-7)


def test_neither_row_order_nor_threads_nor_units_matter(monkeypatch):
    X, y, options = make_readings("tweedie")
    model = GeneralizedFRKRegressor(n_knots=100, **options)
    expected = model.fit(X, y).predict(X)
    set_sizes(monkeypatch, row_chunk=70)
    changed = X * [1e3, 1e3, 0.01, 7] + [5e5, 0, 40, 0]
    model.set_params(n_jobs=2).fit(changed[::-1], 1000 * y[::-1])
    assert_allclose(model.predict(changed), 1000 * expected, rtol=1e-5)


@pytest.mark.slow
def test_perfect_separation():
    for labels in (X[:, 0] > 5, X[:, 2] > 0, np.hypot(X[:, 0] - 5, X[:, 1] - 3.5) < 2.5):
        model = FRKClassifier().fit(PLACES[:200], labels[:200])
        chances = model.predict_proba(PLACES[200:])[np.arange(100), labels[200:].astype(int)]
        assert model.converged_
        assert chances.min() > 0.01
        assert np.median(chances) > 0.9


def test_a_class_of_three():
    chances = FRKClassifier().fit(PLACES, np.arange(300) < 3).predict_proba(PLACES + 0.1)[:, 1]
    assert 0.005 < chances.mean() < 0.04
    assert chances.max() < 0.3


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "tweedie"])
@pytest.mark.parametrize("is_category", [False, True])
@pytest.mark.mostly_slow
def test_a_region_or_a_category_of_zeros(family, is_category):
    is_empty = np.arange(300) < 20 if is_category else X[:, 0] < 4
    table = np.column_stack([X[:, :2], is_empty]) if is_category else X[:, :2]
    y = np.random.default_rng(0).poisson(8, 300) * ~is_empty
    mean, std = GeneralizedFRKRegressor(family=family).fit(table, y).predict(table, return_std=True)
    assert np.median(mean[is_empty]) < 0.2
    assert np.median(std[is_empty]) < 1
    assert np.median(mean[~is_empty]) == pytest.approx(8, rel=0.1)


def test_zeros_beside_large_counts_stay_small_in_every_answer():
    y = np.random.default_rng(0).poisson(1000 * (X[:, 0] > 5))
    model = GeneralizedFRKRegressor().fit(X[:, :2], y)
    empty = X[X[:, 0] < 3.5, :2] + 0.1
    assert np.max(model.predict(empty, return_std=True)) < 1
    assert model.predict_quantiles(empty, 0.999).max() < 1
    assert np.max(model.predict_blocks(empty, np.zeros(len(empty)), return_std=True)) < 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fine_scale", ["auto", "white"])
def test_delta_takes_up_counts_that_scatter_too_much_for_poisson(fine_scale):
    rng = np.random.default_rng(0)
    y = rng.poisson(10 * rng.gamma(0.5, 2, 300))
    model = GeneralizedFRKRegressor(fine_scale=fine_scale).fit(X[:, :2], y)
    assert model.predict_grid(shape=(20, 20))["mean"].mean() == pytest.approx(10, rel=0.25)
    assert_allclose(model.predict(X[y > 30, :2]), y[y > 30], rtol=0.06)


def test_rates_in_place_of_counts_are_refused():
    with pytest.raises(ValueError, match=r"not whole numbers.*multiply them"):
        GeneralizedFRKRegressor(n_knots=30, exposure=3).fit(X, COUNTS / X[:, 3])


def test_the_columns_of_a_dask_frame_are_checked_by_methods_that_gather_it():
    model = GeneralizedFRKRegressor(n_knots=30).fit(FRAME, COUNTS)
    assert_allclose(model.sample_y(dd.from_pandas(FRAME, 2)), model.sample_y(FRAME))
    with pytest.raises(ValueError, match="feature names"):
        model.sample_y(dd.from_pandas(FRAME.iloc[:, ::-1], 2))


# Such counts have no scatter beyond rounding, so the search may well stall, and then says so.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_enormous_counts_are_followed():
    y = np.exp(40 + np.sin(X[:, 0]))
    model = GeneralizedFRKRegressor().fit(X[:250, :2], y[:250])
    assert np.median(np.abs(model.predict(X[250:, :2]) / y[250:] - 1)) < 0.02


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "tweedie"])
def test_nothing_but_zeros(family):
    mean = GeneralizedFRKRegressor(family=family).fit(X[:, :2], np.zeros(300)).predict(X[:, :2])
    assert mean.min() > 0
    assert mean.sum() < 3  # the 95% limit on an expected count, when none was seen


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
@pytest.mark.mostly_slow
def test_counts_in_the_millions(family):
    table = np.column_stack([X[:, :2], np.full(300, 2e7)])
    latent = np.sin(X[:, 0] / 2) * np.cos(X[:, 1] / 2) - 1
    y = readings(family, latent, table[:, 2], np.random.default_rng(0), dispersion=1e-3)
    model = GeneralizedFRKRegressor(family=family, exposure=2).fit(table[:250], y[:250])
    assert model.converged_
    assert np.sqrt(np.mean((model.predict_latent(table[250:]) - latent[250:]) ** 2)) < 0.05


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, "y contains 2 values that are negative, which family='poisson'"),
        ("tweedie", -0.1, "y contains 2 values that are negative"),
        ("gamma", 0, "y contains 2 values that are zero or negative.*tweedie"),
        ("binomial", 6, "y contains 2 values that are negative, or more than the trials"),
        ("negative_binomial", np.nan, "y contains 2 values that are NaN"),
        ("poison", 1, "Did you mean 'poisson'"),
    ],
)
def test_an_impossible_y_is_refused_with_its_count(family, value, message):
    with pytest.raises(ValueError, match=message):
        GeneralizedFRKRegressor(family=family, exposure=3).fit(X, np.r_[value, value, np.ones(298)])


def test_bad_exposures_are_refused():
    model = GeneralizedFRKRegressor(n_knots=30, exposure="effort").fit(FRAME, COUNTS)
    spoilt = FRAME.assign(effort=np.r_[0, -1, 0, np.ones(297)])
    for call in (lambda: model.fit(spoilt, COUNTS), lambda: model.predict(spoilt)):
        with pytest.raises(
            ValueError, match="column 'effort' of X, contains 3 values that are zero"
        ):
            call()
    assert np.isfinite(model.predict(FRAME)).all()
    for options, message in [
        ({"coords": ["east", "effort"]}, "coords and exposure both"),
        ({"time": "effort"}, "time and exposure both"),
        ({"exposure": X[:, 3]}, "exposure must name a column of X, and not hold its values"),
        ({"exposure": "hooks"}, "exposure names the column 'hooks'"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(model).set_params(**options).fit(FRAME, COUNTS)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series([None, *["a", "b"] * 149, "a"]),
        pd.Series([pd.NA, *IS_PRESENT[1:]], dtype="boolean"),
        np.ma.masked_array(IS_PRESENT, np.arange(300) == 0),
    ],
)
def test_a_missing_label_is_no_class(labels):
    with pytest.raises(ValueError, match="y contains 1 values that are NaN"):
        FRKClassifier().fit(PLACES, labels)


def test_labels_of_two_types_are_refused():
    with pytest.raises(ValueError, match="mixes text and numbers"):
        FRKClassifier().fit(PLACES, pd.Series([1, "a"] * 150))


def test_time_gives_a_shared_course():
    rng = np.random.default_rng(0)
    day = np.arange(1200) // 40
    frame = FRAME.iloc[np.arange(1200) % 40, :2].assign(day=np.datetime64("2020-01-01") + day)
    latent = 1 + np.sin(frame["east"].to_numpy()) / 2 + rng.normal(0, 0.7, 30)[day]
    model = GeneralizedFRKRegressor(time="day").fit(frame, rng.poisson(np.exp(latent)))
    assert np.std(model.predict_latent(frame) - latent) < 0.2
    assert "variance of the shared effect" in model.summary()
    assert model.predict_grid(shape=(3, 3), times=frame["day"][:1]).sizes["time"] == 1


def test_maps_progress_and_warnings(classifier, capsys):
    mesh = plotting.plot_prediction(classifier, covariates={2: 0}).collections[0]
    chances = mesh.get_array()
    assert mesh.colorbar.ax.get_ylabel() == "probability"
    assert 0 < chances.min() < 0.3 < 0.7 < chances.max() < 1
    assert plotting.plot_std(classifier, covariates={2: 0}).collections[0].get_array().max() < 0.5
    assert len(plotting.plot_knots(classifier).collections) == 2
    assert plotting.plot_history(classifier).lines[-1].get_xdata()[-1] == classifier.n_iter_
    with pytest.raises(TypeError, match="needs an FRKRegressor"):
        diagnostics.find_outliers(classifier)
    with pytest.raises(ValueError, match="needs the training y"):
        diagnostics.coverage_by_roughness(classifier)
    with pytest.raises(TypeError, match="a class has none"):
        metrics.interval_scorer(make_pipeline(classifier), PLACES, IS_PRESENT)
    with pytest.warns(ConvergenceWarning):
        clone(classifier).set_params(verbose=True, max_iter=1).fit(PLACES, IS_PRESENT)
    assert "REML" in capsys.readouterr().err


@pytest.mark.xdist_group("dask")
@pytest.mark.usefixtures("scheduler")
@pytest.mark.parametrize("is_streamed", [False, True])
def test_counts_on_dask(is_streamed, monkeypatch):
    options = {"n_knots": 40, "family": "negative_binomial", "exposure": 3, "tol": 0.1}
    options["fine_scale"] = "white"
    eager = GeneralizedFRKRegressor(**options).fit(X, COUNTS)
    if is_streamed:
        set_sizes(monkeypatch, kept_rows=0)
    rows = da.from_array(X, chunks=(150, 4))
    y = da.from_array(COUNTS, chunks=100)
    lazy = GeneralizedFRKRegressor(**options).fit(rows, y)
    assert_allclose(da.compute(*lazy.predict(rows, True)), eager.predict(X, True), rtol=1e-6)
    assert_allclose(lazy.predict_latent(rows), eager.predict_latent(X), atol=1e-6)
    assert_allclose(lazy.predict_quantiles(rows, [0.1]), eager.predict_quantiles(X, 0.1), rtol=1e-6)
    assert lazy.score(rows, y) == pytest.approx(eager.score(X, COUNTS))


@pytest.mark.xdist_group("dask")
@pytest.mark.usefixtures("scheduler")
def test_labels_in_a_shuffled_dask_frame():
    columns = ["east", "north", "depth"]
    labels = np.where(IS_PRESENT, "yes", "no")
    eager = FRKClassifier(n_knots=40).fit(FRAME[columns], labels)
    table = FRAME.assign(label=labels, key=np.random.default_rng(0).permutation(300))
    frame = dd.from_pandas(table, npartitions=3).set_index("key")
    lazy = FRKClassifier(n_knots=40).fit(frame[columns], frame["label"])
    assert lazy.score(frame[columns], frame["label"]) == eager.score(FRAME[columns], labels)
    plain = dd.from_pandas(FRAME[columns], npartitions=3)
    assert_allclose(lazy.predict_proba(plain).compute(), eager.predict_proba(FRAME[columns]), 1e-6)
    assert_array_equal(lazy.predict(plain).compute(), eager.predict(FRAME[columns]))


@pytest.mark.parametrize("way", ["plain", "rare", "groups", "matern", "dask"])
@pytest.mark.mostly_slow
def test_a_start_on_a_sample_leads_to_the_estimate_of_all_the_rows(way, monkeypatch):
    rng = np.random.default_rng(0)
    n = 45_000 if way == "matern" else 4000
    places = np.c_[rng.random((n, 2)), rng.integers(0, 8, n)]
    odds = 2 * np.sin(6 * places[:, :2]).sum(axis=1) + np.cos(places[:, 2]) - 7 * (way == "rare")
    labels = rng.logistic(odds) > 0
    model = FRKClassifier(n_knots=80, fine_scale="matern" if way == "matern" else "white")
    model.set_params(b_bounds="fixed", n_resolutions=1, anisotropy=False, tol=1e-4)  # for one peak
    model.set_params(effects={2: "group"} if way == "groups" else None)
    expected = clone(model).fit(places, labels)

    set_sizes(monkeypatch, estimation_sites=600 if way == "matern" else 150)
    sizes = []
    usual = Observations._with_rows_at
    monkeypatch.setattr(
        Observations, "_with_rows_at", lambda *given: sizes.append(len(given[1])) or usual(*given)
    )
    model.fit(da.from_array(places, chunks=(1500, -1)) if way == "dask" else places, labels)
    assert 0 < sizes[0] < 0.6 * n
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=0.5)
    assert_allclose(*(fit.predict_proba(places[:200]) for fit in (model, expected)), atol=0.02)
