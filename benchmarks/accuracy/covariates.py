"""What else was measured: a learner as the mean, a covariate as δ's axis, and cokriging."""

from unittest.mock import patch

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from benchmarks.common import data
from benchmarks.common.data import SPHERE
from benchmarks.common.fields import survey_matern
from benchmarks.common.scoring import mean_scores, rms, score
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import CokrigingRegressor, FRKRegressor

WITH_COVARIATES = {
    "lucas": ("log_price", {}),
    "carson_clay": ("CLYPPT", {}),
    "croatia": ("TEMP", {"time": "day"}),
    "catalonia": ("prcp", {"time": "day", **SPHERE}),
    "geochem_pb": ("pb", SPHERE),
    "africa_gravity": ("free_air_mgal", SPHERE),
}
LEARNERS = {
    "none": None,
    "boosted trees": HistGradientBoostingRegressor(),
    "forest": RandomForestRegressor(min_samples_leaf=3, max_features=0.5),
}


def learners():
    for name, (response, options) in WITH_COVARIATES.items():
        table = data.require_local(f"{name}.csv.gz")
        row = {"data": name}
        X = data.columns_before(table, response)
        y = table[response].to_numpy()
        train = table["split"] == "train"
        for label, mean in LEARNERS.items():
            model = FRKRegressor(mean=mean, **options)
            scores = score([(model, X[train], y[train], X[~train], y[~train])])
            row[label] = "{RMSE:#.4g}, {coverage:.3f}, {CPU s:.0f} s".format(**scores)
        yield row


def height():
    """Over the five folds, beside the default fit when it is offered no axis."""
    for name in ("us", "us-july"):
        dataset = data.LOADERS[name]()
        X = dataset.X
        y = dataset.y
        model = FRKRegressor(**dataset.options)
        trials = [(model, X[train], y[train], X[test], y[test]) for train, test in dataset.splits]
        with patch("sklearn_frk._fitting.choices.first_model.possible_heights", return_value=[]):
            flat = score(trials)
        default = score(trials)
        yield {"data": dataset.title} | {
            key: f"{default[key]:#.4g}, {flat[key]:#.4g}" for key in ("RMSE", "coverage", "CPU s")
        }


def jura():
    """Log Cd, with log Zn read at the targets too."""
    table = data.require_local("jura_metals.csv")
    X = table[["Xloc", "Yloc"]]
    Y = np.log(table[["Cd", "Zn"]])
    test = table["split"] == "test"
    alone = FRKRegressor().fit(X[~test], Y["Cd"][~test]).predict(X[test])
    both = CokrigingRegressor().fit(X, Y.assign(Cd=Y["Cd"].mask(test))).predict(X[test])[:, 0]
    truth = Y["Cd"][test]
    yield {"alone": f"{rms(alone - truth):.3f}", "cokriged": f"{rms(both - truth):.3f}"}


def score_pair(seed, correlation, n_shared):
    """A variable at 80 sites, of which some are among the 600 of a cheaper one."""
    rng = np.random.default_rng(seed)
    cheap = survey_matern(rng, [20, 20], 1.5)
    own = survey_matern(rng, [20, 20], 1.5)

    def costly(X):
        return correlation * cheap(X) + np.sqrt(1 - correlation**2) * own(X)

    X = rng.uniform(0, 100, (680 - n_shared, 2))
    places = rng.uniform(0, 100, (500, 2))
    Y = np.column_stack([costly(X), cheap(X)]) + rng.normal(0, 0.2, (len(X), 2))
    Y[:-80, 0] = np.nan
    Y[600:, 1] = np.nan
    model = CokrigingRegressor().fit(X, Y)
    truth = costly(places)
    mean, std = model.predict(places, return_std=True)
    _, reading_std = model.predict(places, return_std=True, include_noise=True)
    alone = FRKRegressor().fit(X[-80:], Y[-80:, 0]).predict(places)
    error = mean[:, 0] - truth
    reading_error = error + rng.normal(0, 0.2, 500)
    return {
        "MSE": np.mean(error**2),
        "MSE alone": np.mean((alone - truth) ** 2),
        "field covered": np.mean(np.abs(error) < 1.96 * std[:, 0]),
        "readings covered": np.mean(np.abs(reading_error) < 1.96 * reading_std[:, 0]),
    }


def pairs():
    for correlation in (0.9, 0.6, 0):
        for n_shared in (80, 40, 0):
            means = mean_scores([score_pair(seed, correlation, n_shared) for seed in range(20)])
            yield {
                "correlation": correlation,
                "shared sites": n_shared,
                "RMSE over that alone": f"{np.sqrt(means['MSE'] / means['MSE alone']):.3f}",
                "coverage of the field": f"{means['field covered']:.3f}",
                "of readings": f"{means['readings covered']:.3f}",
            }


TABLES = {"learners": learners, "height": height, "jura": jura, "pairs": pairs}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("covariates", TABLES, args.tables)
