"""StackedFRKRegressor beside the estimator that it wraps."""

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from benchmarks.common import data
from benchmarks.common.measure import load_compiled_code
from benchmarks.common.scoring import score
from benchmarks.common.tables import add_tables_option, run_tables
from benchmarks.yardstick.sets import SETS
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, StackedFRKRegressor

SPHERE = {"metric": "great_circle"}
BOOSTING, FOREST = HistGradientBoostingRegressor(), RandomForestRegressor(max_features=1 / 3)
# The response, the roles of the columns, and the family and the learner that the guide advises.
RESPONSES = {
    "geochem_pb": ("pb", SPHERE, "box_cox", None),
    "carson_clay": ("CLYPPT", {}, None, BOOSTING),
    "catalonia": ("prcp", SPHERE | {"time": "day"}, "box_cox", None),
    "croatia": ("TEMP", {"time": "day"}, None, BOOSTING),
    "lucas": ("log_price", {}, None, BOOSTING),
    "walker_v": ("V", {}, "box_cox", None),
    "sic97": ("rainfall", {}, "box_cox", None),
    "aral": ("chl", SPHERE, "box_cox", None),
    "pcod": ("density", {"time": "year"}, "tweedie", None),
    "kola_u": ("U_INAA", {}, "box_cox", None),
    "ames": ("price", SPHERE, "box_cox", BOOSTING),
    "cookfarm_ph": ("ph", {"coords": ["x", "y", "depth"]}, None, FOREST),
    "moose": ("count", {}, "negative_binomial", None),
}


def geometric_mean(values):
    return f"{np.exp(np.mean(np.log(values), axis=0)):.3f}"


def tables(names=RESPONSES):
    """CRPS on the published splits. The stacked models have no learner, and show their ratios."""
    ratios = []
    for name in names:
        response, roles, family, learner = RESPONSES[name]
        table = data.require_local(f"{name}.csv.gz")
        X, y = table.loc[:, :response].iloc[:, :-1], table[response].to_numpy(float)
        folds = (
            [table["fold"] == k for k in range(5)]
            if "fold" in table
            else [table["split"] == "test"]
        )
        plain = FRKRegressor(**roles)
        advised = GeneralizedFRKRegressor(family=family, **roles) if family else plain
        models = (
            clone(advised).set_params(mean=learner),
            *map(StackedFRKRegressor, [advised, plain][: 1 + bool(family)]),
        )
        own, *stacked = (
            score([(model, X[~out], y[~out], X[out], y[out]) for out in folds])["CRPS"]
            for model in models
        )
        ratios.append([stacked[0] / own, stacked[-1] / own])
        on = {
            "stacked on its family": f"{ratios[-1][0]:.3f}",
            "on the default": f"{ratios[-1][1]:.3f}",
        }
        yield {"data": name, "the advised call": f"{own:#.4g}"} | on
    yield {"data": "geometric mean"} | dict(
        zip(on, map(geometric_mean, np.transpose(ratios)), strict=True)
    )


def yardstick(names=SETS, most_trials=3):
    """Ratios to the estimator's own scores, on the first trials of each set of points."""
    load_compiled_code()
    for name in names:
        if name in ("boston", "districts"):
            continue
        trials = [trial for trial, _ in zip(SETS[name](), range(most_trials), strict=False)]
        own = score(trials)
        stacked = score([(StackedFRKRegressor(model), *rest) for model, *rest in trials])
        ratios = {key: f"{stacked[key] / own[key]:.3f}" for key in ("CRPS", "RMSE", "CPU s")}
        yield (
            {"set": name}
            | ratios
            | {"coverage": f"{stacked['coverage']:.3f} ({own['coverage']:.3f})"}
        )


TABLES = {"tables": tables, "yardstick": yardstick}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("stacking", TABLES, args.tables)
