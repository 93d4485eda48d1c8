"""Where the time of a default fit goes, and the sparse factor's rate beside that of dgemm."""

import time
from collections import Counter
from functools import wraps

from benchmarks.common.data import LOADERS
from benchmarks.common.fields import MILLION, scattered
from benchmarks.common.flops import dgemm_rate, factor_flops
from benchmarks.common.measure import load_compiled_code, measure
from benchmarks.common.report import Report
from sklearn_frk import FRKRegressor
from sklearn_frk._basis.mesh import Mesh
from sklearn_frk._estimators import base
from sklearn_frk._fitting import fit
from sklearn_frk._fitting.choices import first_model, variances
from sklearn_frk._fitting.choices.pilot import Pilot
from sklearn_frk._fitting.estimate import Evaluation
from sklearn_frk._linalg import SparseCholesky
from sklearn_frk._model.fine_scale.delta import WhiteAccumulator
from sklearn_frk._model.fine_scale.ordering import NeighbourRule
from sklearn_frk._model.fine_scale.vecchia import CorrelatedAccumulator
from sklearn_frk._solver.solution import Sparsity

STAGES = {
    "checks and preparation": [
        (base, "read_table"),
        (base, "read_training"),
        (fit, "prepare_data"),
        (fit, "without_rows"),
    ],
    "gross errors": [(fit, "without_suspects"), (fit, "unexplained")],
    "pilot fits": [(Pilot, "fit")],
    "knots, meshes and patterns": [
        (first_model, "lay_out"),
        (Mesh, "__init__"),
        (Sparsity, "dissection"),
        (NeighbourRule, "ordering"),
    ],
    "passes for the statistics": [
        (WhiteAccumulator, "__init__"),
        (CorrelatedAccumulator, "__call__"),
    ],
    "sparse factors": [(SparseCholesky, "__init__")],
    "selected inverses": [(SparseCholesky, "_inverted")],
    "derivatives": [(Evaluation, "derivatives")],
    "local variance and tails": [
        (variances, "learn_surface"),
        (fit, "residual_moments"),
    ],
    "the rest": [(FRKRegressor, "fit")],
}


def timed_fit(X, y, options):
    """Each stage's share, without that of the stages inside it."""
    seconds = Counter()
    flops = []
    running = []  # the stages that have begun and not ended, the innermost last

    def timed(function, stage):
        @wraps(function)
        def wrapper(*args, **kwargs):
            if "pilot fits" in running:  # they use the same machinery, and count whole
                return function(*args, **kwargs)
            running.append(stage)
            start = time.process_time()
            try:
                return function(*args, **kwargs)
            finally:
                running.pop()
                spent = time.process_time() - start
                seconds[stage] += spent
                if running:
                    seconds[running[-1]] -= spent
                if stage == "sparse factors":
                    flops.append(factor_flops(args[2]))

        return wrapper

    for stage, places in STAGES.items():
        for owner, name in places:
            setattr(owner, name, timed(getattr(owner, name), stage))
    FRKRegressor(**options).fit(X, y)
    total = sum(seconds.values())
    return {stage: f"{seconds[stage] / total:.0%}" for stage in STAGES} | {
        "CPU s": f"{total:.2f}",
        "the factor's Gflop/s": f"{sum(flops) / seconds['sparse factors'] / 1e9:.0f}",
        "dgemm's Gflop/s": f"{dgemm_rate():.0f}",
    }


def main(args):
    fits = {}
    for name in ("us", "airs", "satellite"):
        data = LOADERS[name]()
        train, _ = data.splits[0]
        fits[data.title] = (data.X[train], data.y[train], data.options)
    X, y = scattered(MILLION)
    fits["A million rows"] = (X, y, {})
    columns = {
        title: measure(timed_fit, *arguments, warm_up=load_compiled_code).result
        for title, arguments in fits.items()
    }
    rows = [
        {"stage": stage} | {title: column[stage] for title, column in columns.items()}
        for stage in next(iter(columns.values()))
    ]
    Report("stages").add("Where a fit's time goes", rows)
