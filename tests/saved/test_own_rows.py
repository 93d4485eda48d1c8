"""A model owns its rows, and its pickle holds only those that it uses."""

import pickle

import numpy as np
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.neighbors import KNeighborsRegressor

from sklearn_frk import (
    CokrigingRegressor,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    diagnostics,
)

from cases import make_case

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")
X, Y, _ = make_case()
WEIGHT = (np.arange(300) >= 40) * 1.5


def mapped(values, path, mode):
    np.save(path, values)
    return np.load(path, mmap_mode=mode)


@pytest.mark.parametrize("container", ["array", "writable map"])
@pytest.mark.mostly_slow
def test_a_large_buffer_can_be_reused(container, tmp_path):
    rng = np.random.default_rng(0)
    rows = rng.random((110_000, 20))
    if container == "writable map":
        rows = mapped(rows, tmp_path / "X.npy", "r+")
    y = np.sin(4 * rows[:, 0]) + rng.normal(0, 0.1, len(rows))
    model = FRKRegressor(n_knots=40, fine_scale="white", robust=False, local_variance=False)
    saved = pickle.dumps(model.set_params(anisotropy=False).fit(rows, y))
    rows[:] = 0
    y[:] = 0
    assert pickle.dumps(model) == saved


@pytest.mark.parametrize("kind", ["censored", "hurdle"])
def test_no_argument_is_kept_by_reference(kind):
    given = [X.copy(), np.maximum(Y - 2, 0), 1.0 + np.arange(300) % 2]
    if kind == "censored":
        model = FRKRegressor(n_knots=40).fit(*given, left_censored=Y < 2)
    else:
        model = HurdleRegressor(GeneralizedFRKRegressor(family="gamma", n_knots=40)).fit(*given)
    saved = pickle.dumps(model)
    for values in given:
        values += 1
    assert pickle.dumps(model) == saved


def test_a_change_to_the_file_of_a_read_only_map_is_noticed(tmp_path):
    model = FRKRegressor(n_knots=40).fit(mapped(X, tmp_path / "X.npy", "r"), Y)
    expected = model.loo_predict()
    saved = pickle.dumps(model)
    np.load(tmp_path / "X.npy", mmap_mode="r+")[7] *= 2
    for call in (model.loo_predict, lambda: pickle.dumps(model)):
        with pytest.raises(ValueError, match="overwritten since the fit"):
            call()
    assert_array_equal(pickle.loads(saved).loo_predict(), expected)


def fitted_with_weights(kind):
    plain = FRKRegressor(n_knots=40)
    if kind == "sparse":
        return plain.fit(sparse.csr_array(X), Y, WEIGHT)
    if kind == "censored":
        return plain.fit(X, Y, WEIGHT, left_censored=np.arange(300) % 9 == 0)
    if kind == "learner":
        return plain.set_params(mean=KNeighborsRegressor()).fit(X, Y, WEIGHT)
    if kind == "cokriging":
        return CokrigingRegressor(plain).fit(X, np.column_stack([Y, np.sin(Y)]), WEIGHT)
    if kind == "stacked":
        return StackedFRKRegressor(plain).fit(X, Y, WEIGHT)
    if kind == "hurdle":
        amount = GeneralizedFRKRegressor(family="gamma", n_knots=40)
        return HurdleRegressor(amount).fit(X, Y * (Y > 2), WEIGHT)
    return plain.set_params(fine_scale=kind).fit(X, Y, WEIGHT)


@pytest.mark.parametrize(
    "kind", ["white", "matern", "sparse", "censored", "learner", "cokriging", "stacked", "hurdle"]
)
@pytest.mark.filterwarnings("ignore:.*sample_weight")
def test_a_pickle_holds_no_row_of_weight_zero(kind):
    model = fitted_with_weights(kind)
    saved = pickle.dumps(model)
    assert X[50, 2].tobytes() in saved
    assert not any(value.tobytes() in saved for value in np.append(X[:40], Y[:40]))
    loaded = pickle.loads(pickle.dumps(pickle.loads(saved)))
    assert_array_equal(loaded.predict(X), model.predict(X))
    if hasattr(model, "loo_predict"):
        assert_allclose(loaded.loo_predict(True), model.loo_predict(True), rtol=1e-12)
    if kind == "white":
        assert_array_equal(
            diagnostics.find_outliers(loaded, 2), diagnostics.find_outliers(model, 2)
        )


def test_left_out_counts_of_weight_zero_keep_their_exposures():
    effort = 1.0 + np.arange(300) % 7
    counts = np.random.default_rng(0).poisson(effort * np.exp(Y / 4))
    model = GeneralizedFRKRegressor(n_knots=40, exposure=3)
    model.fit(np.column_stack([X, effort]), counts, WEIGHT)
    assert_allclose(pickle.loads(pickle.dumps(model)).loo_predict(True), model.loo_predict(True))


def test_areas_of_weight_zero_are_predicted_as_before():
    discs = GeoSeries.from_xy(*X[:90, :2].T).buffer(0.2 + np.arange(90) / 300)
    model = FRKRegressor(n_knots=40, noise_variance=0.1).fit(discs, Y[:90], WEIGHT[:90])
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.predict(discs, True), model.predict(discs, True))
    assert_allclose(loaded.loo_predict(True), model.loo_predict(True))
