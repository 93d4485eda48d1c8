"""Compile the numerical loops ahead of their first use: ``python -m sklearn_frk.compile``."""

import argparse
import logging
import warnings
from functools import partial

import numpy as np
from tqdm.auto import tqdm

from . import FRKClassifier, FRKRegressor, Variogram
from ._basis.bisquare_loop import fill_rows
from ._utils.typing import Array

__all__: list[str] = []


def _fit_and_predict(model: FRKRegressor | FRKClassifier, X: Array, y: Array) -> None:
    model.fit(X, y)
    new = X * 0.99
    blocks = np.arange(len(X)) % 4
    model.predict_quantiles(new, [0.1, 0.9])
    model.predict_blocks(new, blocks, return_std=True)
    if isinstance(model, FRKRegressor):
        model.predict(new[:20], return_cov=True)
        model.sample_y(new, random_state=0)
        model.loo_predict(return_std=True)


def _small_jobs() -> list[partial[None]]:
    """Fits and predictions that between them call every compiled loop."""
    X = np.random.default_rng(0).random((500, 2))
    y = np.sin(9 * X).sum(axis=1) + np.sin(999 * X[:, 0]) / 10
    regressors = [
        FRKRegressor(n_knots=600, fine_scale="white", tol=0.1, local_variance=True),
        FRKRegressor(n_knots=600, fine_scale="matern", tol=0.1),
        FRKRegressor(covariance="unstructured", method="em", tol=0.1),
        FRKRegressor(covariance=Variogram(sill=1, range=0.5, smoothness=1.5, nugget=0.01)),
    ]
    jobs = [partial(_fit_and_predict, model, X, y) for model in regressors]
    classifier = FRKClassifier(n_knots=60, tol=0.1)
    jobs.append(partial(_fit_and_predict, classifier, X, y > 0))
    return jobs


def _main() -> None:
    argparse.ArgumentParser("python -m sklearn_frk.compile", description=__doc__).parse_args()
    logging.getLogger("sklearn_frk").setLevel(logging.ERROR)  # the bar says as much
    warnings.simplefilter("ignore", UserWarning)
    for job in tqdm(_small_jobs(), "compiling sklearn_frk"):
        job()
    folder = fill_rows.stats.cache_path  # type: ignore[attr-defined]
    print(f"The compiled loops are kept in {folder} and the folders like it.")


if __name__ == "__main__":
    _main()
