"""FRKRegressor beside other kriging packages, on the same splits and on one thread.

CPU is for fitting and for predicting with standard errors, summed over the splits. Scores
are of the predictive distribution of held-out observations; intervals are at 95%.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import gpboost
import numpy as np
from pykrige.ok import OrdinaryKriging
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, Matern, WhiteKernel
from sklearn.preprocessing import StandardScaler

from benchmarks import OUTPUT, Report
from benchmarks.data import LOADERS, DataUnavailableError
from benchmarks.measure import load_compiled_code, measure
from benchmarks.published import HEATON_SATELLITE
from sklearn_frk import FRKRegressor
from sklearn_frk.metrics import coverage, crps, interval_score

DENSE_MAX_ROWS = 5_000  # beyond this an n × n method needs more than about a minute
GPR_TUNING_ROWS = 1_000
DEFAULT_KNOTS = (300, 1_000, 3_000, 10_000, 30_000)


def predict_frk(data, train, test, **options):
    model = FRKRegressor(**data.options, **options)
    model.fit(data.X[train], data.y[train])
    return model.predict(data.X[test], return_std=True, include_noise=True)


def predict_gpboost(data, train, test):
    # GPBoost has Euclidean distances only. Degrees do for a region, but not for the globe.
    sites = data.X[:, :2]
    if data.metric == "great_circle" and np.ptp(sites[:, 0]) > 180:
        sites = unit_vectors(sites)
    design = design_matrix(data)
    covariance = {"cov_function": "exponential"}
    if data.third != "covariate":
        sites = np.column_stack([data.X[:, 2], sites])  # it takes the time first
        name = "matern_space_time" if data.third == "time" else "matern_ard"
        covariance = {"cov_function": name, "cov_fct_shape": 0.5}
    model = gpboost.GPModel(gp_coords=sites[train], gp_approx="vecchia", **covariance)
    model.fit(y=data.y[train], X=design[train])
    prediction = model.predict(gp_coords_pred=sites[test], X_pred=design[test], predict_var=True)
    return prediction["mu"], np.sqrt(prediction["var"])


def predict_pykrige(data, train, test):
    # Regression kriging, since merely constructing a UniversalKriging costs n⁴.
    design = design_matrix(data)
    trend = design @ np.linalg.lstsq(design[train], data.y[train], rcond=None)[0]
    model = OrdinaryKriging(
        *data.X[train, :2].T,
        (data.y - trend)[train],
        variogram_model="exponential",
        coordinates_type="geographic" if data.metric == "great_circle" else "euclidean",
    )
    residual, variance = model.execute("points", *data.X[test, :2].T)
    return trend[test] + np.asarray(residual), np.sqrt(np.asarray(variance).clip(min=0))


def predict_gpr(data, train, test):
    X = StandardScaler().fit(data.X[train]).transform(data.X)
    kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), nu=0.5) + WhiteKernel(0.1)
    if data.trend == "linear":
        kernel += DotProduct(sigma_0_bounds="fixed")
    subset = np.random.default_rng(0).permutation(train)[:GPR_TUNING_ROWS]
    tuned = GaussianProcessRegressor(kernel, normalize_y=True).fit(X[subset], data.y[subset])
    model = GaussianProcessRegressor(tuned.kernel_, normalize_y=True, optimizer=None)
    return model.fit(X[train], data.y[train]).predict(X[test], return_std=True)


def design_matrix(data):
    """The columns of FRKRegressor's mean structure, for the peers."""
    columns = data.X if data.trend == "linear" else data.X[:, 2:]
    standardised = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    return np.column_stack([np.ones(len(columns)), standardised])


def unit_vectors(degrees):
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True)
class Method:
    label: str
    predict: Callable  # (data, train rows, test rows) -> (mean, std)
    setup: str
    max_rows: float = np.inf
    warm_up: Callable | None = None


METHODS = {
    "frk": Method(
        "FRKRegressor",
        predict_frk,
        "defaults, apart from `metric`, `trend`, `time` and `coords`",
        warm_up=load_compiled_code,
    ),
    "gpboost": Method(
        "GPBoost",
        predict_gpboost,
        "Vecchia, exponential covariance with a range for any third axis, same trend",
    ),
    "pykrige": Method(
        "PyKrige",
        predict_pykrige,
        "ordinary kriging of least-squares residuals, with its own fit of an exponential variogram",
        DENSE_MAX_ROWS,
    ),
    "gpr": Method(
        "GaussianProcessRegressor",
        predict_gpr,
        f"exponential, linear and white kernels, tuned on at most {GPR_TUNING_ROWS:,} rows",
        DENSE_MAX_ROWS,
    ),
}


def predict_every_split(predict, data):
    return np.hstack([predict(data, train, test) for train, test in data.splits])


def evaluate(method, data):
    print(f"{data.title}: {method.label}", file=sys.stderr)
    run = measure(predict_every_split, method.predict, data, warm_up=method.warm_up)
    y = np.concatenate([data.y[test] for _, test in data.splits])
    mean, std = run.result
    mspe = np.mean((y - mean) ** 2)
    return {
        "MSPE": mspe,
        "RMSE": np.sqrt(mspe),
        "CRPS": crps(y, mean, std),
        "interval score": interval_score(y, mean, std),
        "coverage": coverage(y, mean, std),
        "CPU s": run.cpu_seconds,
        "peak MB": run.peak_mb,
        "MB at start": run.start_mb,
    }


def frk_with(n_knots):
    predict = partial(predict_frk, n_knots=n_knots)
    return replace(METHODS["frk"], label=f"FRKRegressor, {n_knots:,} knots", predict=predict)


def table_row(method, scores, gpboost_scores):
    row = {"method": method.label}
    row |= {
        key: f"{scores[key]:#.4g}".rstrip(".") for key in ("MSPE", "RMSE", "CRPS", "interval score")
    }
    row |= {"coverage": f"{scores['coverage']:.3f}", "CPU s": f"{scores['CPU s']:.1f}"}
    if gpboost_scores:
        row["MSPE / GPBoost"] = f"{scores['MSPE'] / gpboost_scores['MSPE']:.3f}"
        row["CPU / GPBoost"] = f"{scores['CPU s'] / gpboost_scores['CPU s']:.3f}"
    return row | {key: f"{scores[key]:.0f}" for key in ("peak MB", "MB at start")}


def plot_error_against_time(title, peers, sweep, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    points = {n_knots: (scores["CPU s"], scores["RMSE"]) for n_knots, scores in sweep.items()}
    ax.plot(*np.transpose(list(points.values())), ".-", label="FRKRegressor, by n_knots")
    for n_knots, point in points.items():
        ax.annotate(f"{n_knots:,}", point, xytext=(4, 4), textcoords="offset points", size=8)
    for (method, scores), marker in zip(peers.items(), "*s^D", strict=False):
        ax.plot(scores["CPU s"], scores["RMSE"], marker, markersize=8, label=method.label)
    ax.set(title=title, xscale="log", xlabel="CPU seconds, fit and predict", ylabel="held-out RMSE")
    ax.margins(0.1)
    ax.legend()
    figure.savefig(path, dpi=150)


def compare(name, data, methods, knot_counts, report):
    n_train, n_test = map(len, data.splits[0])
    peers = {method: evaluate(method, data) for method in methods if n_train <= method.max_rows}
    # Knots far beyond the number of rows only add time.
    sweep = {m: evaluate(frk_with(m), data) for m in knot_counts if m <= 4 * n_train}

    results = peers | {frk_with(n_knots): scores for n_knots, scores in sweep.items()}
    rows = [table_row(*result, peers.get(METHODS["gpboost"])) for result in results.items()]
    rows += [{"method": f"{m.label} (too many rows)"} for m in methods if m not in peers]
    note = f"{len(data.splits)} × ({n_train:,} training rows, {n_test:,} test rows)."
    report.add(data.title, rows, note)

    if name == "satellite":
        report.add(
            "The same split, as published by Heaton et al. (2019)",
            [{"method": method, **scores} for method, scores in HEATON_SATELLITE.items()],
            "Their figures, from other machines, as reprinted by Sainsbury-Dale, Zammit-Mangion "
            "and Cressie. The design of FRKRegressor was explored on this test split.",
        )
    if sweep:
        plot_error_against_time(data.title, peers, sweep, OUTPUT / f"peers_{name}.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=LOADERS, default=list(LOADERS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument(
        "--knots",
        nargs="*",
        type=int,
        metavar="N",
        help=f"also fit these n_knots, and plot error against time; given alone: {DEFAULT_KNOTS}",
    )
    args = parser.parse_args()
    methods = [METHODS[name] for name in args.methods]
    knot_counts = [] if args.knots is None else sorted(args.knots or DEFAULT_KNOTS)

    report = Report("peers")
    report.add("Methods", [{"method": method.label, "set-up": method.setup} for method in methods])
    for name in args.data:
        try:
            data = LOADERS[name]()
        except DataUnavailableError as reason:
            print(f"Skipping {name}: {reason}.", file=sys.stderr)
        else:
            compare(name, data, methods, knot_counts, report)


if __name__ == "__main__":
    main()
