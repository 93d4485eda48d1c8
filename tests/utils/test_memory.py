"""What would exhaust memory is refused first, by estimates that are not too low."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor
from sklearn_frk._fitting.choices import first_model
from sklearn_frk._input.arrays import training_rows
from sklearn_frk.diagnostics import morans_i

from cases import make_case, wave_field

X, Y, _ = make_case()
BUDGET = "SKLEARN_FRK_MEMORY_GIB"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m, many: FRKRegressor(covariance="unstructured", n_knots=50_000).fit(X, Y),
            "50,000 knots.* GiB.* covariance='matern'",
        ),
        (lambda m, many: FRKRegressor(n_knots=10**8).fit(X, Y), "GiB.* smaller n_knots"),
        (lambda m, many: m.predict(many, return_cov=True), "1,000,000 points.* GiB.* return_std"),
        (lambda m, many: m.sample_y(many, 10**5), "GiB.* in batches"),
        (lambda m, many: m.predict_grid(spacing=1e-5, covariates={2: 0}), "GiB.* wider spacing"),
        (
            lambda m, many: FRKRegressor(n_knots=320_000, coords=[0, 1, 2]).fit(X, Y),
            "GiB.* n_knots",
        ),
        (lambda m, many: FRKRegressor(n_knots=30_000, b=100).fit(X, Y), "b=100.* smaller b"),
        (lambda m, many: m.fit(sparse.eye_array(300, 20_000).tocsr(), Y), "20,000 columns of X"),
        (lambda m, many: m.fit(X[:9], np.broadcast_to(Y[:9, None], (9, 35_000))), "35,000 of y"),
        (lambda m, many: morans_i(many[:50_000], np.arange(50_000), 20_000), "smaller n_neighbors"),
    ],
)
def test_what_would_exhaust_memory_is_refused_before_allocating(call, message):
    model = FRKRegressor(n_knots=60).fit(X, Y)
    many = np.broadcast_to(X[0], (10**6, 3))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call(model, many)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("estimator", [FRKRegressor, FRKClassifier, GeneralizedFRKRegressor])
def test_many_rows_times_many_quantiles(estimator):
    model = estimator(n_knots=30, b_bounds="fixed").fit(X, (np.median(Y) < Y) * 1)
    rows = np.broadcast_to(X[0], (11_000, 3))
    levels = np.linspace(0.1, 0.9, 10**5)
    with pytest.raises(ValueError, match=r"100,000 quantiles of each of 11,000.* fewer"):
        model.predict_quantiles(rows, levels)
    with pytest.raises(ValueError, match="100,000 quantiles"):
        model.predict_quantiles(da.from_array(rows, chunks=-1), levels).compute(scheduler="sync")


def test_the_errors_of_blocks_keep_no_simulated_fields():
    model = FRKClassifier(n_knots=30, b_bounds="fixed").fit(X, np.median(Y) < Y)
    rows = np.tile(X, (10, 1))
    tracemalloc.start()
    try:
        model.predict_blocks(rows, np.arange(len(rows)), return_std=True)
        assert tracemalloc.get_traced_memory()[1] < 8 * 1000 * len(rows)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (sparse.csr_array((300, 20_000)), Y),
        (np.broadcast_to(0.0, (20_000, 2000)), np.zeros(20_000)),
        (X, np.broadcast_to(0.0, (300, 20_000))),
        (da.zeros((300, 20_000)), Y),
        (da.from_array(X), da.zeros((300, 20_000))),
    ],
)
def test_too_many_columns_are_refused_before_their_values_are_read(X, y, monkeypatch):
    monkeypatch.delattr("sklearn_frk._input.screening.Screening.of")
    with pytest.raises(ValueError, match="Use fewer covariates"):
        FRKRegressor().fit(X, y)


def test_a_K_too_large_to_show_is_refused(monkeypatch):
    model = FRKRegressor(n_knots=300).fit(X, Y)
    monkeypatch.setenv(BUDGET, "0.0001")
    with pytest.raises(ValueError, match=r"K_ as a dense.* range_"):
        _ = model.K_
    monkeypatch.setenv(BUDGET, "1")
    assert model.K_.shape == (sum(map(len, model.knots_)),) * 2


@pytest.mark.parametrize("text", ["8 GB", "0", "-1", "nan"])
def test_a_budget_that_is_no_positive_number_is_refused(text, monkeypatch):
    monkeypatch.setenv(BUDGET, text)
    with pytest.raises(ValueError, match=f"{BUDGET} must be a positive number"):
        FRKRegressor().fit(X, Y)


def test_rows_too_large_to_copy_must_be_mapped():
    rows = np.broadcast_to(X[0], (400_000_000, 3))
    with pytest.raises(ValueError, match=f"own copy.*{BUDGET}.*read-only memory maps"):
        training_rows(rows, np.broadcast_to(np.int8(0), len(rows)), None, None)


@pytest.fixture
def countless_sites(monkeypatch):
    """The choice of δ sees a budget that no δ fits in, and the rest of the fit has room."""

    def under_no_budget(function):
        def call(*arguments):
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv(BUDGET, "1e-9")
                return function(*arguments)

        return call

    for name in ("fits_in_memory", "require_memory"):
        monkeypatch.setattr(first_model, name, under_no_budget(getattr(first_model, name)))


@pytest.mark.usefixtures("countless_sites")
@pytest.mark.parametrize("lost", ["detail", "interaction", "overdispersion"])
@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_a_simpler_model_needs_consent(lost):
    rng = np.random.default_rng(0)
    rows = rng.uniform(0, 10, (1000, 2))
    y = rng.poisson(np.exp(rng.normal(1, 0.5, 1000)))
    model = GeneralizedFRKRegressor(n_knots=100)
    if lost == "detail":
        y = wave_field(rng, 0.8, 1.5)(rows) + rng.normal(0, 0.05, 1000)
        model = FRKRegressor(n_knots=100)
    if lost == "interaction":
        rows = np.column_stack([rows, np.arange(1000) % 5])
        model.set_params(time=2)
    with pytest.raises(ValueError, match=f"{BUDGET}.*fine_scale='white'"):
        model.fit(rows, y)
    assert model.set_params(fine_scale="white").fit(rows, y).fine_scale_ == "white"


@pytest.mark.usefixtures("countless_sites")
def test_a_white_delta_that_loses_nothing_needs_no_consent():
    rng = np.random.default_rng(0)
    rows = rng.uniform(0, 10, (2000, 2))
    y = np.sin(rows[:, 0] / 3) + rng.normal(0, 1, 2000)
    assert FRKRegressor().fit(rows, y).fine_scale_ == "white"


@pytest.mark.parametrize("method", ["predict", "predict_components"])
@pytest.mark.mostly_slow
def test_many_points_times_many_fields(method):
    model = FRKRegressor(n_knots=30, b_bounds="fixed", tol=1, fine_scale="white").fit(
        X, Y[:, None] + np.arange(500)
    )
    with pytest.raises(ValueError, match=r"500 field.* 2,500,000 points.* in batches"):
        getattr(model, method)(np.broadcast_to(X[0], (2_500_000, 3)))


@pytest.mark.parametrize(("n_fields", "fine_scale"), [(1, "white"), (8, "white"), (1, "matern")])
@pytest.mark.parametrize(
    "call",
    [
        lambda m, many: m.predict(many, return_std=True),
        lambda m, many: m.sample_y(many, 1),
        lambda m, many: m.sample_y(many[:20_000], 50),
        lambda m, many: m.predict_grid(shape=(400, 400), covariates={2: 0}),
    ],
)
@pytest.mark.slow
def test_no_estimate_is_below_the_measured_peak(call, n_fields, fine_scale, monkeypatch):
    model = FRKRegressor(n_knots=300, b_bounds="fixed", tol=1, fine_scale=fine_scale).fit(
        X, Y[:, None] + np.arange(n_fields)
    )
    many = np.random.default_rng(0).uniform(0, [10, 7, 1], (100_000, 3))
    model.predict_grid(shape=(2, 2), covariates={2: 0})  # imports are no part of the peak
    tracemalloc.start()
    try:
        call(model, many)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setenv(BUDGET, str(peak / 2**30))
    with pytest.raises(MemoryError):
        call(model, many)
