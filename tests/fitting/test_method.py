"""`method` names the algorithm that runs, and `b_bounds` says where b may go."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor, Variogram, plotting

from cases import make_case, square_knots

X, Y, _ = make_case()


def fitted(**parameters):
    return FRKRegressor(**parameters).fit(X, Y)


@pytest.mark.parametrize(
    ("short", "spelt_out", "algorithm"),
    [
        ({"method": "em"}, {"covariance": "unstructured", "b_bounds": "fixed"}, "EM"),
        ({"method": "aecm"}, {"covariance": "unstructured"}, "AECM"),
        ({}, {"method": "reml", "covariance": "matern"}, "REML"),
    ],
)
def test_each_method_runs_its_algorithm_on_its_model(short, spelt_out, algorithm):
    model = fitted(n_knots=30, **short)
    assert_array_equal(model.predict(X), fitted(n_knots=30, **spelt_out).predict(X))
    assert algorithm in model.summary().split()
    assert (model.b_ == 1.5) == (algorithm == "EM")


@pytest.mark.parametrize(
    "other",
    [
        {"covariance": "matern"},
        {"covariance": Variogram()},
        {"fine_scale": "matern"},
        {"anisotropy": True},
        {"local_variance": True},
        {"time": 2},
        {"effects": {2: "smooth"}},
    ],
)
def test_em_refuses_what_the_paper_lacks(other):
    with pytest.raises(ValueError, match="b_bounds='fixed'"):
        fitted(method="em", **other)


@pytest.mark.parametrize(
    "parameters",
    [
        {"method": "reml", "covariance": "unstructured"},
        {"method": "em", "b_bounds": (1, 2)},
        {"b_bounds": (2, 1)},
        {"b_bounds": "held"},
        {"b_bounds": (0.2, 0.5)},
    ],
)
def test_contradictions_are_refused(parameters):
    with pytest.raises(ValueError, match=r"b_bounds|method|\bb="):
        fitted(**parameters)


@pytest.mark.parametrize(
    "parameters", [{"n_knots": 60}, {"knots": [square_knots(8, 6)]}, {"method": "aecm"}]
)
@pytest.mark.parametrize("bounds", [(1.2, 1.3), (1.9, 2.0)])
def test_b_stays_within_its_bounds(parameters, bounds):
    model = fitted(b_bounds=bounds, **parameters)
    assert np.all(model.history_["b"] >= bounds[0] - 1e-9)
    assert np.all(model.history_["b"] <= bounds[1] + 1e-9)


@pytest.mark.parametrize("estimator", [FRKClassifier, GeneralizedFRKRegressor])
def test_the_families_hold_b_and_have_no_method(estimator):
    model = estimator(n_knots=40, b=1.3, b_bounds="fixed").fit(X, (np.median(Y) < Y) * 1)
    assert model.b_ == pytest.approx(1.3)
    assert "method" not in model.get_params()


def test_the_history_is_drawn_stage_by_stage():
    noise = np.random.default_rng(0).normal(0, 0.1 + 2 * (X[:, 0] > 5))
    model = FRKRegressor(n_knots=40, local_variance=True, robust=False).fit(X, Y + noise)
    lines = plotting.plot_history(model).lines
    assert len(lines) > 1
    drawn = [(line.get_label(), value) for line in lines for value in line.get_ydata()]
    assert drawn == model.history_[["stage", "log_likelihood"]].tolist()


def test_knots_in_a_frame_are_read_by_name():
    table = pd.DataFrame(X[:, :2], columns=["x", "y"])
    knots = pd.DataFrame(square_knots(8, 6), columns=["x", "y"])
    model = FRKRegressor(knots=knots[["y", "x"]], b_bounds="fixed").fit(table, Y - 2 * X[:, 2])
    assert model.knots_[0] == pytest.approx(knots.to_numpy())
