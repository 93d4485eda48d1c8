"""Censored readings, hurdles and totals, on simulations and on real surveys."""

import time

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone
from sklearn.metrics import mean_tweedie_deviance

from benchmarks.common import data
from benchmarks.common.data import SPHERE
from benchmarks.common.fields import matern, square
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, HurdleRegressor


def censored_trial(seed, share, count):
    """Mean squared error, coverage and CPU seconds, for each treatment of the low readings."""
    rng = np.random.default_rng(seed)
    field = matern(rng, (30, 30), 1.5, 300)
    X = square(rng, count)
    new = square(rng, 500)
    y = 1.5 * field(X) + rng.normal(0, 0.3, count)
    limit = np.quantile(y, share)
    is_below = y < limit
    treatments = {
        "masked": (np.maximum(y, limit), is_below),
        "halved": (np.where(is_below, limit - np.log(2), y), None),
        "uncensored": (y, None),
    }
    for treatment, (values, mask) in treatments.items():
        start = time.process_time()
        model = FRKRegressor().fit(X, values, left_censored=mask)
        seconds = time.process_time() - start
        mean, std = model.predict(new, return_std=True)
        error = mean - 1.5 * field(new)
        yield {
            "treatment": treatment,
            "MSE": np.mean(error**2),
            "coverage": np.mean(np.abs(error) < 1.96 * std),
            "seconds": seconds,
        }


def censored():
    """Logs with the mask, and with half the limit. CPU is over that of an uncensored fit."""
    for share, count, n_seeds in [(0.3, 200, 10), (0.7, 200, 10), (0.7, 3000, 2)]:
        scores = [row for seed in range(n_seeds) for row in censored_trial(seed, share, count)]
        means = pd.DataFrame(scores).groupby("treatment").mean()
        masked = means.loc["masked"]
        halved = means.loc["halved"]
        yield {
            "rows": count,
            "censored": share,
            "RMSE": f"{masked['MSE'] ** 0.5:.3f}, {halved['MSE'] ** 0.5:.3f}",
            "coverage": f"{masked['coverage']:.2f}, {halved['coverage']:.2f}",
            "CPU": f"{masked['seconds'] / means.loc['uncensored', 'seconds']:.1f}",
        }


def detection():
    """The chance of detecting uranium on Kola at held-out places, in fifths of that chance."""
    table = data.require_local("kola_u.csv.gz")
    X = table[["x", "y", "ELEV"]]
    is_below = table["U_INAA"] == 0.25
    chance = np.zeros(len(table))
    y = table["U_INAA"].mask(is_below, 0.5)
    for out in data.held_out_masks(table):
        model = GeneralizedFRKRegressor(family="box_cox")
        model.fit(X[~out], y[~out], left_censored=is_below[~out])
        chance[out] = model.predict_exceedance(X[out], 0.5, include_noise=True)[:, 0]
    for part in np.array_split(chance.argsort(), 5):
        yield {
            "predicted": f"{chance[part].mean():.2f}",
            "detected": f"{1 - is_below[part].mean():.2f}",
        }


def models_of_amounts(**options):
    gamma = GeneralizedFRKRegressor(family="gamma", **options)
    return {"tweedie": clone(gamma).set_params(family="tweedie"), "hurdle": HurdleRegressor(gamma)}


def model_of_family(family, **options):
    return {family: GeneralizedFRKRegressor(family=family, **options)}


def surveys():
    """Each real set of counts or amounts: its name, X, y, held-out masks, and models to try."""
    for name, response, models in [
        ("pcod", "density", models_of_amounts(time="year")),
        ("moose", "count", model_of_family("negative_binomial")),
        ("kola_u", "U_INAA", model_of_family("box_cox")),
        ("geochem_pb", "pb", model_of_family("box_cox", **SPHERE)),
        ("aral", "chl", model_of_family("box_cox", **SPHERE)),
    ]:
        table = data.require_local(f"{name}.csv.gz")
        X = data.columns_before(table, response)
        yield name, X, table[response], data.held_out_masks(table), models
    for name, response, effort, models in [
        ("dogfish", "catch_weight", "area_swept", models_of_amounts(exposure=-1)),
        (
            "yelloweye",
            "catch_count",
            "hook_count",
            model_of_family("negative_binomial", exposure=-1),
        ),
    ]:
        table = data.require_local(f"{name}.csv.gz")
        X = data.trawl_columns(table, effort)
        yield name, X, table[response], data.held_out_masks(table), models


def totals():
    for name, X, y, folds, models in surveys():
        for label, model in models.items():
            mean = np.concatenate([model.fit(X[~out], y[~out]).predict(X[out]) for out in folds])
            truth = np.concatenate([y[out] for out in folds])
            ratio = mean.sum() / truth.sum()
            error = np.linalg.norm(mean - ratio * truth) / truth.sum()
            yield {
                "data": name,
                "model": label,
                "held-out total over the readings'": f"{ratio:.2f} ± {error:.2f}",
                "Tweedie deviance": f"{mean_tweedie_deviance(truth, mean, power=1.5):.3g}",
            }


def simulated_survey(rng, zeros, n_years=4, count=150):
    """Hauls in some years, the cells of a grid in each, and the true total of each year."""
    cells = np.indices((15, 15)).reshape(2, -1).T / 0.15 + 3.3
    haul_years = np.repeat(np.arange(n_years), count)
    cell_years = np.repeat(np.arange(n_years), len(cells))
    n_hauls = len(haul_years)
    places = np.vstack([square(rng, n_hauls), np.tile(cells, (n_years, 1))])
    X = np.column_stack([places, np.concatenate([haul_years, cell_years])])
    lasting = matern(rng, (40, 40), 1.0, 300)(places)
    habitat = matern(rng, (40, 40), 1.0, 300)(places)
    passing = matern(rng, (40, 40, 2), 1.0, 300)(X) / 2
    mean = np.exp(0.8 * lasting + passing)
    if zeros == "tweedie":
        root = np.sqrt(mean[:n_hauls])
        y = rng.gamma(rng.poisson(root / 1.25), 1.25 * root)
    else:
        chance = expit(1.5 * habitat + lasting)
        y = rng.binomial(1, chance[:n_hauls]) * rng.gamma(1.5, mean[:n_hauls] / 1.5)
        mean = mean * chance
    return X[:n_hauls], y, X[n_hauls:], np.bincount(cell_years, mean[n_hauls:])


def yearly(n_seeds=12):
    for zeros in ("hurdle", "tweedie"):
        row = {"zeros from": zeros}
        gamma = GeneralizedFRKRegressor(family="gamma", time=2)
        models = {
            "hurdle": HurdleRegressor(gamma),
            "tweedie": clone(gamma).set_params(family="tweedie"),
        }
        for label, model in models.items():
            covered = []
            for seed in range(n_seeds):
                X, y, cells, truth = simulated_survey(np.random.default_rng(seed), zeros)
                model.fit(X, y)
                _, ends = model.predict_blocks(
                    cells, cells[:, 2], quantiles=[0.025, 0.975], total=True
                )
                low, high = ends.T
                covered += list((low < truth) & (truth < high))
            row[f"coverage by {label}"] = f"{np.mean(covered):.2f}"
        yield row


TABLES = {"censored": censored, "detection": detection, "totals": totals, "yearly": yearly}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("censoring", TABLES, args.tables)
