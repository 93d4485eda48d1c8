"""The simulation study's settings, and one replicate drawn, fitted and scored."""

import itertools
import time
import warnings
from typing import NamedTuple

import numpy as np

from sklearn_frk import FRKRegressor, simulation
from sklearn_frk.diagnostics import morans_i

DOMAIN = np.arange(1.0, 257.0)[:, None]
KNOTS = np.linspace(0.5, 256.5, 5)[:, None]
INTERCEPT = 5.0
SLOPE = 0.08
Z_95 = 1.959964

FACTORS = {
    "kind": ["matern", "positive", "wishart"],  # the paper's M, P and N
    "noise": [1, 10, 100],
    "b": [0.5, 1.0, 1.5, 2.0],
    "fine_scale": [0.01, 0.1, 1.0],
    "design": ["random", "clustered"],
}

ESTIMATORS = {
    "aecm": {"covariance": "unstructured"},
    "em": {"covariance": "unstructured", "method": "em"},
    "em_long": {"covariance": "unstructured", "method": "em", "tol": 0, "max_iter": 2000},
    "matern": {},
}


class Setting(NamedTuple):
    kind: str
    noise: float
    b: float
    fine_scale: float
    design: str


SETTINGS = [Setting(*levels) for levels in itertools.product(*FACTORS.values())]


class Parameters(NamedTuple):
    intercept: float
    slope: float
    K: np.ndarray
    b: float
    fine_scale: float
    noise: float

    def mean(self, sites):
        return self.intercept + self.slope * sites[:, 0]

    def basis(self, sites):
        return simulation.bisquare_basis(sites, [KNOTS], b=self.b).toarray()

    def distribution(self, sites):
        """Mean and covariance of observations at distinct sites."""
        S = self.basis(sites)
        nugget = self.fine_scale + self.noise
        return self.mean(sites), S @ self.K @ S.T + nugget * np.eye(len(sites))

    def simple_kriging(self, observed, y):
        """The prediction and its KSE on the whole domain, with β taken as known."""
        S = self.basis(DOMAIN)
        mean, covariance = self.distribution(DOMAIN[observed])
        cross_covariance = S[observed] @ self.K @ S.T
        cross_covariance[np.arange(len(y)), observed] += self.fine_scale
        weights = np.linalg.solve(covariance, cross_covariance)
        prior_variance = np.sum(S @ self.K * S, axis=1) + self.fine_scale
        kse = np.sqrt(prior_variance - np.sum(weights * cross_covariance, axis=0))
        return self.mean(DOMAIN) + (y - mean) @ weights, kse


class Replicate(NamedTuple):
    truth: Parameters
    observed: np.ndarray  # rows of DOMAIN
    y: np.ndarray  # at those rows
    process: np.ndarray  # on all of DOMAIN
    distribution: tuple[np.ndarray, np.ndarray]  # of y


def draw_replicate(setting, number):
    rng = np.random.default_rng([SETTINGS.index(setting), number])
    if setting.kind == "matern":
        K = simulation.matern_covariance(KNOTS)
    else:
        K = simulation.wishart_covariance(positive=setting.kind == "positive", random_state=rng)
    truth = Parameters(INTERCEPT, SLOPE, K, setting.b, setting.fine_scale, setting.noise)
    observed = simulation.draw_sites(setting.design, random_state=rng)[:, 0] - 1
    field = simulation.draw_field(
        DOMAIN,
        [KNOTS],
        K,
        b=truth.b,
        mean=truth.mean(DOMAIN),
        fine_scale_variance=truth.fine_scale,
        noise_variance=truth.noise,
        random_state=rng,
    )
    distribution = truth.distribution(DOMAIN[observed])
    return Replicate(truth, observed, field.y[observed], field.process, distribution)


def score_prediction(replicate, prediction, kse):
    error = prediction - replicate.process
    return {
        "mspe": np.mean(np.delete(error, replicate.observed) ** 2),
        "coverage": np.mean(np.abs(error) <= Z_95 * kse),
        "kse": kse.astype(np.float16),  # three digits are enough, and it is most of each file
    }


def run_true_parameters(replicate):
    """Dense simple kriging, and a test for spatial structure in the data themselves."""
    observed = replicate.observed
    y = replicate.y
    prediction, kse = replicate.truth.simple_kriging(observed, y)
    x = DOMAIN[observed, 0]
    residuals = y - np.polyval(np.polyfit(x, y, deg=1), x)
    moran = morans_i(DOMAIN[observed], residuals)
    return score_prediction(replicate, prediction, kse) | {"moran_pvalue": moran.pvalue}


def run_estimator(replicate, options):
    truth = replicate.truth
    sites = DOMAIN[replicate.observed]
    model = FRKRegressor(knots=[KNOTS], noise_variance=truth.noise, **options)
    with warnings.catch_warnings():
        # Many settings have next to no signal, by design. Non-convergence is counted instead.
        warnings.simplefilter("ignore", UserWarning)
        start = time.process_time()
        model.fit(sites, replicate.y)
        seconds = time.process_time() - start
        prediction, kse = model.predict(DOMAIN, return_std=True)

    fit = Parameters(
        model.intercept_,
        model.coef_[0],
        model.K_,
        model.b_,
        model.fine_scale_variance_,
        truth.noise,
    )
    _, simple_kse = fit.simple_kriging(replicate.observed, replicate.y)
    simple = score_prediction(replicate, prediction, simple_kse)
    return score_prediction(replicate, prediction, kse) | {
        "simple_kse": simple["kse"],
        "simple_coverage": simple["coverage"],
        "kl": simulation.kl_divergence(*replicate.distribution, *fit.distribution(sites)),
        "b": fit.b,
        "intercept_error": fit.intercept - truth.intercept,
        "slope_error": fit.slope - truth.slope,
        "K_error": (fit.K - truth.K)[np.triu_indices(len(KNOTS))],
        "fine_scale_error": fit.fine_scale - truth.fine_scale,
        "converged": model.converged_,
        "seconds": seconds,
    }


def run_method(method, replicate):
    if method == "true":
        return run_true_parameters(replicate)
    return run_estimator(replicate, ESTIMATORS[method])
