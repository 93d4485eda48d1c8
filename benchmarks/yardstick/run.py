"""Score the default arguments on every real and simulated set, against an earlier run.

Scores are of held-out readings, and coverage is that of 95% intervals. CPU is for fitting and for
predicting with standard errors, so it compares only with a run on the same machine.
"""

import json
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.common.data import DataUnavailableError
from benchmarks.common.measure import load_compiled_code
from benchmarks.common.report import Report
from benchmarks.common.scoring import score
from benchmarks.yardstick.sets import SETS

RATIOS = ("RMSE", "CRPS", "CPU s")


def unchanged(model, *_, **__):
    return model


# What to put in the place of each stage, to see what it buys.
WITHOUT = {
    "axis-scales": ("_fitting.choices.axis_scales._learn_scales", lambda data, _: data.geometry),
    "gross-errors": ("_fitting.fit.without_suspects", lambda data, *_: (data, [])),
    "power": ("_fitting.choices.power._stops_at_zero", lambda *_: False),
    "shrinkage": ("_data.design.slopes_of", lambda *_: None),
    "height": ("_fitting.choices.first_model.possible_heights", lambda *_: []),
    "fine-scale-test": ("_fitting.choices.first_model.is_correlated", lambda *_: True),
    "smoothness": ("_fitting.choices.pilot.Pilot.best", lambda pilot: pilot.fit(1.5)),
    "lines": ("_fitting.choices.pilot.Pilot.with_directions", lambda _, fit, **__: fit.model),
    "areal-noise": ("_fitting.fit.shrink_areal_noise", unchanged),
    "local-variance": ("_fitting.fit.with_local_variance", unchanged),
    "allowance": ("_fitting.fit.inflate_variances", unchanged),
    "sets": ("_fitting.preparation.with_shared_values", unchanged),
    "profiles": ("_fitting.fit.widened_between_profiles", unchanged),
    "tilt": ("_fitting.fit.correct_totals", unchanged),
    "tails": ("_fitting.fit.with_tails", unchanged),
}


def start_worker(without):
    load_compiled_code()
    if without:
        target, replacement = WITHOUT[without]
        patch(f"sklearn_frk.{target}", replacement).start()


def score_set(name, most_trials=None, is_compact=False):
    warnings.simplefilter("ignore", UserWarning)
    try:
        trials = list(islice(SETS[name](), most_trials))
        has_learner = getattr(trials[0].model, "mean", None) is not None
        return None if is_compact and has_learner else score(trials, is_compact)
    except DataUnavailableError as reason:
        print(f"Skipping {name}: {reason}.", file=sys.stderr)
        return None


def comparison_rows(scores, earlier):
    """A row for each set, then the geometric mean and the worst of the ratios to an earlier run."""
    ratios = {
        name: {key: own[key] / earlier[name][key] for key in RATIOS}
        for name, own in scores.items()
        if name in earlier
    }
    rows = []
    for name, own in scores.items():
        row = {"set": name} | {key: f"{value:#.4g}" for key, value in own.items()}
        if name in earlier:
            for key, ratio in ratios[name].items():
                row[key] += f" ({ratio:.3f})"
            row["coverage"] += f" (was {earlier[name]['coverage']:.3f})"
        rows.append(row)
    if ratios:
        means = {"set": "geometric mean ratio"}
        worst = {"set": "worst ratio"}
        for key in RATIOS:
            column = {name: ratios[name][key] for name in ratios}
            means[key] = f"{np.exp(np.mean(np.log(list(column.values())))):.4f}"
            worst[key] = f"{max(column.values()):.3f} ({max(column, key=column.get)})"
        means["coverage"] = f"{np.mean([own['coverage'] for own in scores.values()]):.4f} (mean)"
        rows += [means, worst]
    return rows


def add_arguments(parser):
    parser.add_argument("--data", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--against", type=Path, default=Path(__file__).with_name("scores.json"))
    parser.add_argument("--save", type=Path, help="where to keep this run, for a later --against")
    parser.add_argument("--jobs", type=int, default=1, help="how many sets run side by side")
    parser.add_argument("--without", choices=WITHOUT, help="a stage of the fit to leave out")
    parser.add_argument("--compact", action="store_true", help="score the models' compact copies")
    parser.add_argument("--trials", type=int, help="the most folds or simulations of each set")


def main(args):
    earlier = json.loads(args.against.read_text()) if args.against.exists() else {}
    with ProcessPoolExecutor(args.jobs, initializer=start_worker, initargs=[args.without]) as pool:
        found = pool.map(
            partial(score_set, most_trials=args.trials, is_compact=args.compact), args.data
        )
        scores = {name: own for name, own in zip(args.data, found, strict=True) if own}
    Report("yardstick").add(
        "The defaults, with ratios to the earlier run", comparison_rows(scores, earlier)
    )
    if args.save:
        args.save.write_text(json.dumps(scores, indent=1) + "\n")
