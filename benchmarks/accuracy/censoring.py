"""Censored readings, hurdles and totals, on simulations and on real surveys."""

import time

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone
from sklearn.metrics import mean_tweedie_deviance

from benchmarks.common import data
from benchmarks.common.fields import matern, square
from benchmarks.common.measure import load_compiled_code
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, HurdleRegressor


def censored_trial(seed, share, count):
    rng = np.random.default_rng(seed)
    field, X, new = matern(rng, (30, 30), 1.5, 300), square(rng, count), square(rng, 500)
    y = 1.5 * field(X) + rng.normal(0, 0.3, count)
    limit, scores = np.quantile(y, share), []
    is_below = y < limit
    for values, mask in (
        (np.maximum(y, limit), is_below),
        (np.where(is_below, limit - np.log(2), y), None),
        (y, None),
    ):
        start = time.process_time()
        model = FRKRegressor().fit(X, values, left_censored=mask)
        seconds = time.process_time() - start
        mean, std = model.predict(new, return_std=True)
        error = mean - 1.5 * field(new)
        scores.append([np.mean(error**2), np.mean(np.abs(error) < 1.96 * std), seconds])
    return scores


def censored():
    """Logs with the mask, and with half the limit. CPU is over that of an uncensored fit."""
    load_compiled_code()
    for share, count, n_seeds in (0.3, 200, 10), (0.7, 200, 10), (0.7, 3000, 2):
        ours, half, plain = np.mean(
            [censored_trial(s, share, count) for s in range(n_seeds)], axis=0
        )
        yield {
            "rows": count,
            "censored": share,
            "RMSE": f"{ours[0] ** 0.5:.3f}, {half[0] ** 0.5:.3f}",
            "coverage": f"{ours[1]:.2f}, {half[1]:.2f}",
            "CPU": f"{ours[2] / plain[2]:.1f}",
        }


def detection():
    """The chance of detecting uranium on Kola at held-out places, in fifths of that chance."""
    table = data.require_local("kola_u.csv.gz")
    X, is_below, chance = table[["x", "y", "ELEV"]], table["U_INAA"] == 0.25, np.zeros(len(table))
    y = table["U_INAA"].mask(is_below, 0.5)
    for out in (table["fold"] == fold for fold in range(5)):
        model = GeneralizedFRKRegressor(family="box_cox")
        model.fit(X[~out], y[~out], left_censored=is_below[~out])
        chance[out] = model.predict_exceedance(X[out], 0.5, include_noise=True)[:, 0]
    for part in np.array_split(chance.argsort(), 5):
        yield {
            "predicted": f"{chance[part].mean():.2f}",
            "detected": f"{1 - is_below[part].mean():.2f}",
        }


def surveys():
    """Each real set of counts or amounts: X, y, the held-out masks, and the models to try."""

    def folds(table):
        if "fold" in table:
            return [table["fold"] == fold for fold in np.unique(table["fold"])]
        return [table["split"] == "test"]

    def amounts(**options):
        gamma = GeneralizedFRKRegressor(family="gamma", **options)
        return {
            "tweedie": clone(gamma).set_params(family="tweedie"),
            "hurdle": HurdleRegressor(gamma),
        }

    def one(family, **options):
        return {family: GeneralizedFRKRegressor(family=family, **options)}

    def fish(name, effort):
        table = data.require_local(f"{name}.csv.gz")
        depth, years = np.log(table["depth"]), pd.get_dummies(table["year"], drop_first=True)
        return table, np.column_stack(
            [table[["x", "y"]], depth, depth**2, years, table[effort]]
        ).astype(float)

    for name, response, models in [
        ("pcod", "density", amounts(time="year")),
        ("moose", "count", one("negative_binomial")),
        ("kola_u", "U_INAA", one("box_cox")),
        ("geochem_pb", "pb", one("box_cox", metric="great_circle")),
        ("aral", "chl", one("box_cox", metric="great_circle")),
    ]:
        table = data.require_local(f"{name}.csv.gz")
        yield name, table.loc[:, :response].iloc[:, :-1], table[response], folds(table), models
    table, X = fish("dogfish", "area_swept")
    yield "dogfish", X, table["catch_weight"], folds(table), amounts(exposure=-1)
    table, X = fish("yelloweye", "hook_count")
    yield "yelloweye", X, table["catch_count"], folds(table), one("negative_binomial", exposure=-1)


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
    years = np.repeat(np.arange(n_years), count), np.repeat(np.arange(n_years), len(cells))
    places = np.vstack([square(rng, n_years * count), np.tile(cells, (n_years, 1))])
    X, n = np.column_stack([places, np.concatenate(years)]), n_years * count
    lasting, other = (matern(rng, (40, 40), 1.0, 300)(places) for _ in range(2))
    passing = matern(rng, (40, 40, 2), 1.0, 300)(X) / 2
    mean = np.exp(0.8 * lasting + passing)
    if zeros == "tweedie":
        y = rng.gamma(rng.poisson(np.sqrt(mean[:n]) / 1.25), 1.25 * np.sqrt(mean[:n]))
    else:
        chance = expit(1.5 * other + lasting)
        y, mean = rng.binomial(1, chance[:n]) * rng.gamma(1.5, mean[:n] / 1.5), mean * chance
    return X[:n], y, X[n:], np.bincount(years[1], mean[n:])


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
                options = {"quantiles": [0.025, 0.975], "total": True}
                low, high = model.fit(X, y).predict_blocks(cells, cells[:, 2], **options)[1].T
                covered += list((low < truth) & (truth < high))
            row[f"coverage by {label}"] = f"{np.mean(covered):.2f}"
        yield row


TABLES = {"censored": censored, "detection": detection, "totals": totals, "yearly": yearly}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("censoring", TABLES, args.tables)
