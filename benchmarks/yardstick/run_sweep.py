"""Cross awkward simulated designs with the options, and list the fits that go wrong.

A combination is listed if its 95% intervals for new readings cover under 0.85, or its RMSE is over
1.5 times that of the plain default. A warning is no excuse.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from benchmarks.common.measure import load_compiled_code
from benchmarks.common.report import Report
from benchmarks.yardstick.sweep import DESIGNS, OPTIONS, trial

LEAST_COVERAGE = 0.85
MOST_RMSE = 1.5


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--all", action="store_true", help="list the sound combinations too")


def main(args):
    options = list(dict.fromkeys(["default", *args.options]))
    seeds = range(args.seeds)
    with ProcessPoolExecutor(args.jobs, initializer=load_compiled_code) as pool:
        futures = {key: pool.submit(trial, *key) for key in product(args.designs, options, seeds)}
        outcomes = {key: future.result() for key, future in futures.items()}
    rows = []
    n_wrong = 0
    for design, option in product(args.designs, options):
        by_seed = {seed: outcomes[design, option, seed] for seed in seeds}
        fitted = {seed: own for seed, own in by_seed.items() if own is not None}
        if not fitted:
            continue
        coverage = np.mean([own.coverage for own in fitted.values()])
        error = np.mean([own.squared_error for own in fitted.values()])
        default_error = np.mean(
            [outcomes[design, "default", seed].squared_error for seed in fitted]
        )
        ratio = np.sqrt(error / default_error)
        is_wrong = coverage < LEAST_COVERAGE or ratio > MOST_RMSE
        if is_wrong:
            n_wrong += 1
        if is_wrong or args.all:
            rows.append(
                {
                    "design": design,
                    "option": option,
                    "seeds that warned": sum(own.warned for own in fitted.values()),
                    "coverage": f"{coverage:.2f}",
                    "RMSE over the default's": f"{ratio:.2f}",
                }
            )
    print(f"{n_wrong} combination(s) went wrong.")
    if rows:
        Report("sweep").add("Awkward designs, crossed with the options", rows)
