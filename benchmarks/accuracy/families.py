"""The classifier and the generalized regressor beside GPBoost at its best, on one thread.

The loss is the log loss for each trial of binary data, and otherwise the mean deviance: Poisson's
for counts, and Tweedie's of power 1.5 for amounts. CPU is for fitting and predicting.
"""

from dataclasses import dataclass
from functools import partial

import gpboost
import numpy as np
import pandas as pd
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import PredefinedSplit

from benchmarks.common.data import SPHERE, columns_before, named_split, require_local
from benchmarks.common.fields import MILLION, scattered, surface
from benchmarks.common.measure import best_setting, load_compiled_code, measure
from benchmarks.common.methods import gpboost_covariances
from benchmarks.common.report import Report
from benchmarks.common.scoring import rms
from sklearn_frk import FRKClassifier, GeneralizedFRKRegressor


@dataclass(frozen=True)
class Survey:
    family: str
    X: np.ndarray  # two coordinates, any covariates, and the exposure
    y: np.ndarray
    train: np.ndarray
    test: np.ndarray
    metric: str = "euclidean"

    def loss(self, mean):
        y = self.y[self.test]
        trials = self.X[self.test, -1]
        if self.family != "binomial":
            return mean_tweedie_deviance(y, mean, power=1.5 if self.family == "tweedie" else 1)
        chance = mean / trials
        return -np.sum(y * np.log(chance) + (trials - y) * np.log1p(-chance)) / trials.sum()


def _survey(family, table, columns, response, **options):
    X = table[columns].to_numpy(float)
    y = table[response].to_numpy(float)
    train, test = named_split(table["split"])[0]
    return Survey(family, X, y, train, test, **options)


def clouds():
    table = require_local("modis_cloud.csv.gz").assign(trials=1)
    return _survey("binomial", table, ["x", "y", "trials"], "cloud")


def loaloa():
    table = require_local("loaloa.csv.gz")
    columns = ["lon", "lat", "elev", "ndvi_max", "examined"]
    return _survey("binomial", table, columns, "infected", metric="great_circle")


def fish(name, family, effort, response):
    """With the year, log depth and its square as covariates."""
    table = require_local(f"{name}.csv.gz")
    covariates = pd.get_dummies(table["year"], drop_first=True)
    covariates["log depth"] = np.log(table["depth"])
    covariates["its square"] = covariates["log depth"] ** 2
    return _survey(family, table.join(covariates), ["x", "y", *covariates, effort], response)


SURVEYS = {
    "MODIS clouds": clouds,
    "Loa loa": loaloa,
    "yelloweye": lambda: fish("yelloweye", "negative_binomial", "hook_count", "catch_count"),
    "dogfish": lambda: fish("dogfish", "tweedie", "area_swept", "catch_weight"),
}


def predict_frk(data):
    model = GeneralizedFRKRegressor(family=data.family, exposure=-1, metric=data.metric)
    return model.fit(data.X[data.train], data.y[data.train]).predict(data.X[data.test])


def predict_gpboost(data, **covariance):
    train = data.train
    test = data.test
    sites = data.X[:, :2]
    covariates = data.X[:, 2:-1]
    exposure = data.X[:, -1]
    standardised = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    design = np.column_stack([np.ones(len(sites)), standardised])
    options = {}
    if data.family == "binomial":
        likelihood = "bernoulli_logit"
        y = data.y / exposure
        offset = np.zeros(len(y))
        if exposure.max() > 1:
            likelihood = "binomial_logit"
            options["weights"] = exposure[train]
    else:
        likelihood = data.family
        y = data.y
        offset = np.log(exposure)
    model = gpboost.GPModel(
        likelihood, gp_coords=sites[train], gp_approx="vecchia", **covariance, **options
    )
    model.fit(y=y[train], X=design[train], offset=offset[train])
    mean = model.predict(gp_coords_pred=sites[test], X_pred=design[test], offset_pred=offset[test])
    return mean["mu"] * (exposure[test] if data.family == "binomial" else 1)


def gpboost_loss(data, **covariance):
    return data.loss(predict_gpboost(data, **covariance))


def over_time():
    """Tweedie fits in space and time, on published folds."""
    rain = require_local("catalonia.csv.gz")
    cod = require_local("pcod.csv.gz")
    for name, table, response, splits, options in [
        ("Catalonia", rain, "prcp", named_split(rain["split"]), SPHERE),
        ("Pacific cod", cod, "density", PredefinedSplit(cod["fold"]).split(), {}),
    ]:
        X = columns_before(table, response)
        y = table[response].to_numpy()
        model = GeneralizedFRKRegressor(family="tweedie", time=2, **options)
        mean = np.full(len(y), np.nan)
        for train, test in splits:
            mean[test] = model.fit(X.iloc[train], y[train]).predict(X.iloc[test])
        is_tested = ~np.isnan(mean)
        y = y[is_tested]
        mean = mean[is_tested]
        yield {
            "data": name,
            "RMSE": f"{rms(y - mean):#.4g}",
            "deviance": f"{mean_tweedie_deviance(y, mean, power=1.5):#.4g}",
            "mean over the readings'": f"{mean.mean() / y.mean():.3f}",
        }


def a_million_binary_rows():
    X, _ = scattered(MILLION)
    model = FRKClassifier().fit(X, np.random.default_rng(0).logistic(surface(X)) > 0)
    places, _ = scattered(20_000, seed=1)
    mean, std = model.predict_latent(places, return_std=True)
    errors = mean - surface(places)
    return {
        "knots": sum(map(len, model.knots_)),
        "latent RMSE": f"{rms(errors):.3f}",
        "latent coverage": f"{np.mean(np.abs(errors) < 1.96 * std):.3f}",
    }


def main(args):
    report = Report("families")
    rows = []
    covariances = gpboost_covariances()
    for name, load in SURVEYS.items():
        data = load()
        ours = measure(predict_frk, data, warm_up=load_compiled_code)
        best = best_setting(partial(gpboost_loss, data), covariances)
        theirs = measure(predict_gpboost, data, **covariances[best])
        rows.append(
            {
                "data": f"{name} ({len(data.train):,})",
                "family": data.family,
                "loss": f"{data.loss(ours.result):#.4g}",
                "GPBoost's": f"{data.loss(theirs.result):#.4g}",
                "its setting": best,
                "CPU s": f"{ours.cpu_seconds:.2f}",
                "GPBoost's CPU s": f"{theirs.cpu_seconds:.2f}",
            }
        )
    report.add("Counts, presence and amounts", rows)
    report.add("Amounts in space and time", list(over_time()))
    run = measure(a_million_binary_rows, warm_up=load_compiled_code)
    cost = {"CPU s": round(run.cpu_seconds), "peak MB": round(run.peak_mb)}
    report.add("A million binary rows", [run.result | cost])
