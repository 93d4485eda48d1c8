"""The paper's simulation study: 64 sites on a line of 256, five knots, 216 settings.

Each replicate draws its own sites, field and, for the Wishart kinds, K. Every method sees the
same replicates and is given the true knots and noise variance. "True" is simple kriging with
all parameters known, β included; "Matérn" is FRKRegressor's default form of K. "Long EM", run
only on request, goes on for 2,000 iterations, to show what the stopping rule does.

The paper does not say in full how it aggregates. Our reading, within a setting:

MSPE    The mean squared error for the hidden process over a replicate's 192 unobserved sites,
        then the median over replicates. The paper speaks of medians for each setting, and they
        come nearer to its "True" column than means do (see --mspe).
rKSE    At each of the 256 sites, the median KSE over replicates divided by the same under the
        true parameters; then the median over sites.
PIC     The share of 95% intervals that hold the hidden process, over all sites and replicates.
        Under the true parameters its expectation is exactly 0.95; the paper has 0.84 to 0.95.
        "β known" takes the KSE without its term for the estimated β, and the same predictions.
KL      From the true to the fitted distribution of the 64 observations.
errors  The median absolute error over replicates; for K, over its distinct entries too.

A row of a table is the median over the settings that it covers. For the MSPE it is over all their
replicates together, as in the paper: its Table 1 is not the median of its own figures by setting.
Moran's I is that of the least-squares residuals, and significant at p < 0.05.

Results are kept by replicate, in one file per setting. A later run adds only what is missing,
so after changing the estimator, name the methods affected in --redo.
"""

import argparse
from itertools import product

import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.paper.replicates import ESTIMATORS, FACTORS, SETTINGS
from benchmarks.paper.study_report import LABELS, write_report
from benchmarks.paper.study_store import forget, run_setting

AVERAGES = {"median": np.median, "mean": np.mean}


def positive_integer(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def add_arguments(parser):
    parser.add_argument(
        "--reps", type=positive_integer, default=1000, help="replicates of each setting"
    )
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one a core")
    parser.add_argument(
        "--methods", nargs="+", choices=ESTIMATORS, default=["aecm", "em", "matern"]
    )
    parser.add_argument("--redo", nargs="+", choices=LABELS, help="discard their stored results")
    parser.add_argument("--mspe", choices=AVERAGES, default="median")
    for factor, levels in FACTORS.items():
        flag = "--" + factor.replace("_", "-")
        parser.add_argument(flag, nargs="+", type=type(levels[0]), choices=levels, default=levels)


def main(args):
    chosen = set(product(*(getattr(args, factor) for factor in FACTORS)))
    settings = [setting for setting in SETTINGS if setting in chosen]
    if args.redo:
        for setting in settings:
            forget(setting, args.redo)
    methods = ["true", *args.methods]
    tasks = (delayed(run_setting)(setting, methods, args.reps) for setting in settings)
    with threadpool_limits(1), parallel_config("loky", inner_max_num_threads=1):
        finished = Parallel(args.jobs, return_as="generator_unordered")(tasks)
        list(tqdm(finished, total=len(settings), unit="setting", disable=None))
    write_report(settings, args.methods, args.reps, AVERAGES[args.mspe])
