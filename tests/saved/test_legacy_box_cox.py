"""The constant factor by which format 3 could correct the mean of a Box–Cox model."""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from sklearn_frk import GeneralizedFRKRegressor


def saved_box_cox():
    saved = pickle.loads((Path(__file__).parent / "format_3.pickle").read_bytes())
    return next((model, X) for model, X, *_ in saved if getattr(model, "family", "") == "box_cox")


@pytest.mark.filterwarnings("ignore:This model has")
def test_the_factor_multiplies_the_mean_and_survives_saving(monkeypatch):
    plain, X = saved_box_cox()
    restore = GeneralizedFRKRegressor.__setstate__

    def restore_with_factor(model, state):
        if state["family"] == "box_cox":
            state["_posterior"]["design"]["columns"]["transform"]["smearing"] = 1.25
        restore(model, state)

    with monkeypatch.context() as patch:
        patch.setattr(GeneralizedFRKRegressor, "__setstate__", restore_with_factor)
        smeared, _ = saved_box_cox()
    for model in (smeared, pickle.loads(pickle.dumps(smeared))):
        assert_allclose(model.predict(X[:5]), 1.25 * plain.predict(X[:5]))
        assert_allclose(
            model.predict_quantiles(X[:5], 0.9, include_noise=True),
            plain.predict_quantiles(X[:5], 0.9, include_noise=True),
        )
