"""What else was measured: a learner as the mean, a covariate as δ's axis, and cokriging."""

from unittest.mock import patch

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from benchmarks.common import data
from benchmarks.common.fields import survey_matern
from benchmarks.common.scoring import score
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import CokrigingRegressor, FRKRegressor

SPHERE = {"metric": "great_circle"}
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
        table, row = data.require_local(f"{name}.csv.gz"), {"data": name}
        X, y = table.iloc[:, : table.columns.get_loc(response)], table[response].to_numpy()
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
        X, y, model = dataset.X, dataset.y, FRKRegressor(**dataset.options)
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
    X, Y, test = table[["Xloc", "Yloc"]], np.log(table[["Cd", "Zn"]]), table["split"] == "test"
    alone = FRKRegressor().fit(X[~test], Y["Cd"][~test]).predict(X[test])
    both = CokrigingRegressor().fit(X, Y.assign(Cd=Y["Cd"].mask(test))).predict(X[test])[:, 0]
    yield {"alone": f"{_rms(alone - Y['Cd'][test]):.3f}"} | {
        "cokriged": f"{_rms(both - Y['Cd'][test]):.3f}"
    }


def pair(seed, correlation, n_shared):
    """A variable at 80 sites, of which some are among the 600 of a cheaper one."""
    rng = np.random.default_rng(seed)
    cheap, own = (survey_matern(rng, [20, 20], 1.5) for _ in range(2))

    def costly(X):
        return correlation * cheap(X) + np.sqrt(1 - correlation**2) * own(X)

    X, places = rng.uniform(0, 100, (680 - n_shared, 2)), rng.uniform(0, 100, (500, 2))
    Y = np.column_stack([costly(X), cheap(X)]) + rng.normal(0, 0.2, (len(X), 2))
    Y[:-80, 0] = Y[600:, 1] = np.nan
    model, truth = CokrigingRegressor().fit(X, Y), costly(places)
    mean, std = model.predict(places, return_std=True)
    noisy, error = model.predict(places, True, True)[1][:, 0], mean[:, 0] - truth
    return (
        np.mean(error**2),
        np.mean((FRKRegressor().fit(X[-80:], Y[-80:, 0]).predict(places) - truth) ** 2),
        np.mean(np.abs(error) < 1.96 * std[:, 0]),
        np.mean(np.abs(error + rng.normal(0, 0.2, 500)) < 1.96 * noisy),
    )


def pairs():
    for correlation in (0.9, 0.6, 0):
        for n_shared in (80, 40, 0):
            means = np.mean([pair(seed, correlation, n_shared) for seed in range(20)], axis=0)
            yield {
                "correlation": correlation,
                "shared sites": n_shared,
                "RMSE over that alone": f"{np.sqrt(means[0] / means[1]):.3f}",
                "coverage of the field": f"{means[2]:.3f}",
                "of readings": f"{means[3]:.3f}",
            }


def _rms(errors):
    return np.sqrt(np.mean(errors**2))


TABLES = {"learners": learners, "height": height, "jura": jura, "pairs": pairs}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("covariates", TABLES, args.tables)
