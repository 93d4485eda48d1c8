"""The errors of large blocks under a link, from a sample of their rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import GeneralizedFRKRegressor, HurdleRegressor, Variogram

from cases import wave_field
from sizes import set_sizes


def errors_by_sample_and_whole(model, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 100, (100, 2))
    rate = np.exp(wave_field(rng, 40, 1.5)(X))
    model.fit(X, rng.poisson(rate))
    cells = rng.uniform(0, 100, (3000, 2))
    block = np.digitize(cells[:, 0], [2, 50])
    results = []
    for size in (400, 3000):
        set_sizes(monkeypatch, block_sample=size)
        results.append(model.predict_blocks(cells, block, total=True, return_std=True))
    return results


@pytest.mark.parametrize("model", [GeneralizedFRKRegressor(), HurdleRegressor()], ids=repr)
def test_a_sample_of_the_cells_gives_the_error_of_their_total(model, monkeypatch):
    (mean, std), (exact_mean, whole_std) = errors_by_sample_and_whole(model, monkeypatch)
    assert_array_equal(mean, exact_mean)
    assert np.all(std != whole_std)
    assert_allclose(std, whole_std, rtol=0.1)


@pytest.mark.filterwarnings("ignore::sklearn_frk.exceptions.ModelWarning")
def test_cells_that_vary_independently_are_all_simulated(monkeypatch):
    model = GeneralizedFRKRegressor(covariance=Variogram(sill=1, range=0.01, smoothness=0.5))
    (_, std), (_, whole_std) = errors_by_sample_and_whole(model, monkeypatch)
    assert_allclose(std, whole_std, rtol=0.06)
