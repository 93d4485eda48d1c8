"""StackedFRKRegressor beside the estimator that it wraps."""

from itertools import islice

from scipy.stats import gmean
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from benchmarks.common import data
from benchmarks.common.data import SPHERE
from benchmarks.common.scoring import score
from benchmarks.common.tables import add_tables_option, run_tables
from benchmarks.yardstick.sets import SETS
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, StackedFRKRegressor

BOOSTING = HistGradientBoostingRegressor()
FOREST = RandomForestRegressor(max_features=1 / 3)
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


def crps_on_folds(model, table, response):
    X = data.columns_before(table, response)
    y = table[response].to_numpy(float)
    trials = [(model, X[~out], y[~out], X[out], y[out]) for out in data.held_out_masks(table)]
    return score(trials)["CRPS"]


def tables():
    """CRPS on the published splits. The stacked models have no learner, and show their ratios."""
    family_ratios = []
    default_ratios = []
    for name, (response, roles, family, learner) in RESPONSES.items():
        table = data.require_local(f"{name}.csv.gz")
        plain = FRKRegressor(**roles)
        advised = GeneralizedFRKRegressor(family=family, **roles) if family else plain
        own = crps_on_folds(clone(advised).set_params(mean=learner), table, response)
        on_family = crps_on_folds(StackedFRKRegressor(advised), table, response)
        on_default = (
            crps_on_folds(StackedFRKRegressor(plain), table, response) if family else on_family
        )
        family_ratios.append(on_family / own)
        default_ratios.append(on_default / own)
        yield {
            "data": name,
            "the advised call": f"{own:#.4g}",
            "stacked on its family": f"{on_family / own:.3f}",
            "on the default": f"{on_default / own:.3f}",
        }
    yield {
        "data": "geometric mean",
        "stacked on its family": f"{gmean(family_ratios):.3f}",
        "on the default": f"{gmean(default_ratios):.3f}",
    }


def yardstick(most_trials=3):
    """Ratios to the estimator's own scores, on the first trials of each set of points."""
    for name, make_trials in SETS.items():
        if name in ("boston", "districts"):
            continue
        trials = list(islice(make_trials(), most_trials))
        own = score(trials)
        stacked = score(
            [trial._replace(model=StackedFRKRegressor(trial.model)) for trial in trials]
        )
        ratios = {key: f"{stacked[key] / own[key]:.3f}" for key in ("CRPS", "RMSE", "CPU s")}
        coverages = f"{stacked['coverage']:.3f} ({own['coverage']:.3f})"
        yield {"set": name, **ratios, "coverage": coverages}


TABLES = {"tables": tables, "yardstick": yardstick}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("stacking", TABLES, args.tables)
