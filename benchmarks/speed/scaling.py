"""Time and memory as the rows, the knots and the cores grow, on scattered points in a square.

Each measurement runs in a process of its own, with BLAS held to one thread.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common.fields import MILLION, NOISE, scattered, surface
from benchmarks.common.measure import load_compiled_code, measure
from benchmarks.common.report import OUTPUT, Report
from benchmarks.common.scoring import rms
from sklearn_frk import FRKRegressor
from sklearn_frk.metrics import coverage


def rmse(model):
    X, _ = scattered(20_000, seed=10**6)
    return float(rms(model.predict(X) - surface(X)))


def stolen_seconds():
    """CPU time that the host of a virtual machine gave to others, which inflates wall times."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


def fit_from_files(folder, **options):
    X = np.load(folder / "X.npy")
    y = np.load(folder / "y.npy")
    model = FRKRegressor(**options).fit(X, y)
    return {
        "knots": sum(map(len, model.knots_)),
        "error": rmse(model),
        "δ": model.fine_scale_,
        "inputs": (X.nbytes + y.nbytes) / 1e6,
    }


def measure_fit(n, noise=NOISE, **options):
    # Through files, so that making the data counts towards neither time nor memory.
    with tempfile.TemporaryDirectory() as name:
        X, y = scattered(n, noise=noise)
        np.save(Path(name) / "X.npy", X)
        np.save(Path(name) / "y.npy", y)
        before = stolen_seconds()
        run = measure(fit_from_files, Path(name), warm_up=load_compiled_code, **options)
    return {
        "rows": n,
        "knots": run.result["knots"],
        "δ": run.result["δ"],
        "jobs": options.get("n_jobs", 1),
        "wall s": round(run.wall_seconds, 1),
        "CPU s": round(run.cpu_seconds, 1),
        "stolen s": round(stolen_seconds() - before, 1),
        "MB beyond the inputs": round(run.peak_mb - run.result["inputs"]),
        "RMSE": f"{run.result['error']:.3g}",
    }


def two_jobs(n, repeats, **options):
    """Medians over runs with one job and two in turn."""
    runs = [[measure_fit(n, n_jobs=jobs, **options) for jobs in (1, 2)] for _ in range(repeats)]
    walls = np.array([[run["wall s"] for run in pair] for pair in runs])
    return {
        "rows": n,
        "knots": runs[0][0]["knots"],
        "one job, s": np.median(walls[:, 0]),
        "two jobs, s": np.median(walls[:, 1]),
        "speed-up": f"{np.median(walls[:, 0] / walls[:, 1]):.2f}",
    }


def station_year(n_stations=3000, n_days=365):
    """Daily readings: a lasting pattern, seasons, passing weather, and offsets. A tenth is lost."""
    rng = np.random.default_rng(0)
    station, day = np.indices((n_stations, n_days)).reshape(2, -1)
    X = np.column_stack([rng.random((n_stations, 2))[station], day])
    y = surface(X[:, :2]) + 2 * np.cos(day / 58) + rng.normal(0, NOISE, n_stations)[station]
    for _ in range(100):
        y += np.cos(X @ (rng.normal(size=3) * [8, 8, 0.5]) + rng.uniform(0, 7)) / 7
    y += rng.normal(0, NOISE, len(y))
    return X, y, rng.random(len(y)) < 0.1


def fit_station_year():
    X, y, lost = station_year()
    start = time.perf_counter()
    model = FRKRegressor(time=2).fit(X[~lost], y[~lost])
    seconds = time.perf_counter() - start
    mean, std = model.predict(X[lost][::10], return_std=True, include_noise=True)
    return {
        "rows": int(np.sum(~lost)),
        "fit, s": round(seconds, 1),
        "RMSE": f"{rms(mean - y[lost][::10]):.3f}",
        "coverage": f"{coverage(y[lost][::10], mean, std):.3f}",
    }


def prediction_seconds(n):
    model = FRKRegressor(n_knots=2000).fit(*scattered(100_000))
    places = np.random.default_rng(1).random((n, 2))
    rows = []
    for return_std in (False, True):
        seconds = []
        for n_jobs in (1, 2):
            start = time.perf_counter()
            model.set_params(n_jobs=n_jobs).predict(places, return_std=return_std)
            seconds.append(time.perf_counter() - start)
        rows.append(
            {
                "return_std": return_std,
                "one job, s": f"{seconds[0]:.1f}",
                "two jobs, s": f"{seconds[1]:.1f}",
                "speed-up": f"{seconds[0] / seconds[1]:.2f}",
            }
        )
    return rows


def plot(by_rows, by_knots):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col")
    for column, (runs, size, title) in zip(
        axes.T,
        [(by_rows, "rows", "2,000 knots"), (by_knots, "knots", "1,000,000 rows")],
        strict=True,
    ):
        for ax, quantity in zip(column, ["CPU s", "MB beyond the inputs"], strict=True):
            ax.loglog([run[size] for run in runs], [run[quantity] for run in runs], "o-")
            ax.set(ylabel=quantity)
            ax.grid(which="both", alpha=0.3)
        column[0].set(title=title)
        column[1].set(xlabel=size)
    figure.savefig(OUTPUT / "scaling.png", dpi=100)


def add_arguments(parser):
    parser.add_argument("--most-rows", type=int, default=10 * MILLION)
    parser.add_argument("--repeats", type=int, default=5, help="of the runs on two jobs")


def main(args):
    report = Report("scaling")
    most = args.most_rows

    by_rows = [measure_fit(most // divisor, n_knots=2000) for divisor in (1000, 100, 10, 1)]
    report.add("Against the number of rows", by_rows)
    in_parallel = [two_jobs(most // 10, args.repeats), two_jobs(most, args.repeats, n_knots=2000)]
    report.add("Two jobs", in_parallel)
    report.add(f"Predicting at {most // 2:,} points", measure(prediction_seconds, most // 2).result)

    by_knots = [
        by_rows[-2],
        measure_fit(most // 10, n_knots=10_000),
        measure_fit(most // 10),
        measure_fit(most // 10, n_knots=200_000),
    ]
    report.add("Against the number of knots", by_knots, "The third line has all defaults.")
    plot(by_rows, by_knots)
    precise = [measure_fit(most // 10, noise=NOISE / 1000)]
    report.add("Dense and smooth", precise, "A thousandth of the noise, with all defaults.")
    year = measure(fit_station_year, warm_up=load_compiled_code)
    report.add("A year at 3,000 stations", [year.result | {"peak MB": round(year.peak_mb)}])
