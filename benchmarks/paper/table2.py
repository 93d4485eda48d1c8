"""Table 2 of the paper: EM and AECM on the US temperatures, at 1 to 4 resolutions.

MSPE is by five-fold cross-validation. Time and estimates are of one fit to all the stations,
on one thread. The paper's knots and folds are not published, so ours differ from them.

A second table changes one thing at a time that the paper leaves open: the folds, the stopping
rule and the knots.

The paper's formula for the restricted log-likelihood omits its constant, about -4,600 here, but
its table evidently includes it, as ours does.
"""

import itertools
import time
import warnings

import numpy as np
from scipy.spatial import KDTree
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import SplineTransformer

from benchmarks.common.data import us_temperature
from benchmarks.common.report import Report
from benchmarks.paper.published import TABLE_2, TABLE_2_COLUMNS
from sklearn_frk import FRKRegressor

LON, LAT, ELEV = range(3)
N_KNOTS = 369
FORMATS = {
    "MSPE": ".3f",
    "seconds": ".1f",
    "b": ".2f",
    "range of K": ".0f",
    "σδ²": ".4f",
    "log-likelihood": ".1f",
}


def spline(degree, degrees_of_freedom):
    """A regression spline with knots at quantiles; the intercept is not among its columns."""
    return SplineTransformer(
        n_knots=degrees_of_freedom - degree + 2,
        degree=degree,
        knots="quantile",
        extrapolation="linear",
        include_bias=False,
    )


def make_model(mean, n_resolutions, method):
    spline_columns = ColumnTransformer(
        [
            ("coordinates", "passthrough", [LON, LAT]),
            ("lon", spline(degree=3, degrees_of_freedom=9), [LON]),
            ("lat", spline(degree=2, degrees_of_freedom=4), [LAT]),
            ("elev", spline(degree=3, degrees_of_freedom=9), [ELEV]),
        ]
    )
    frk = FRKRegressor(
        n_resolutions,
        n_knots=N_KNOTS,
        method=method,
        covariance="unstructured",
        metric="great_circle",
        trend="constant" if mean == "spline" else "linear",  # splines already span a linear trend
        noise_variance=2.059,
    )
    columns = spline_columns if mean == "spline" else "passthrough"
    return Pipeline([("columns", columns), ("frk", frk)])


def evaluate(model, data, splits):
    """The paper's columns, the seconds that one fit took, and that fit."""
    held_out = cross_val_predict(model, data.X, data.y, cv=splits)
    start = time.process_time()
    frk = model.fit(data.X, data.y)["frk"]
    figures = {
        "seconds": time.process_time() - start,
        "MSPE": np.mean((data.y - held_out) ** 2),
        "b": frk.b_,
        "range of K": np.ptp(frk.K_),
        "σδ²": frk.fine_scale_variance_,
        "log-likelihood": frk.log_likelihood_,
    }
    return figures, frk


def table_row(data, mean, n_resolutions, method):
    ours, frk = evaluate(make_model(mean, n_resolutions, method), data, data.splits)
    if not frk.converged_:
        raise RuntimeError(f"{method} did not converge with {n_resolutions} resolutions")
    paper = dict(zip(TABLE_2_COLUMNS, TABLE_2[mean, n_resolutions, method], strict=True))
    paper["seconds"] = 60 * paper["minutes"]
    return {
        "resolutions": n_resolutions,
        "method": method.upper(),
        "knots": len(frk.K_),
        "MSPE / paper": f"{ours['MSPE'] / paper['MSPE']:.3f}",
        **{key: f"{ours[key]:{spec}} ({paper[key]:{spec}})" for key, spec in FORMATS.items()},
    }


def knots_in_degrees(sites, reach):
    """About 369 knots on a triangular grid in degrees, within ``reach`` spacings of a station."""
    tree = KDTree(sites)

    def grid(spacing):
        lon, lat = np.meshgrid(np.arange(-130, -60, spacing), np.arange(22, 53, 0.866 * spacing))
        lon[1::2] += spacing / 2
        nodes = np.column_stack([lon.ravel(), lat.ravel()])
        return nodes[tree.query(nodes)[0] < reach * spacing]

    return min(map(grid, np.arange(1.3, 3, 0.01)), key=lambda nodes: abs(len(nodes) - N_KNOTS))


def variant_rows(data, mean):
    """EM with one resolution, and one change in each row."""
    variants = [("none", {}, data.splits)]
    variants += [
        (f"folds of seed {seed}", {}, KFold(5, shuffle=True, random_state=seed))
        for seed in range(3)
    ]
    variants.append(("600 iterations", {"frk__tol": 0, "frk__max_iter": 600}, data.splits))
    for reach in (0.3, 0.6, 1.0):
        knots = [knots_in_degrees(data.X[:, [LON, LAT]], reach)]
        variants.append((f"grid in degrees, margin {reach}", {"frk__knots": knots}, data.splits))
    rows = []
    for change, options, splits in variants:
        ours, _ = evaluate(make_model(mean, 1, "em").set_params(**options), data, splits)
        rows.append({"change": change} | {key: f"{ours[key]:{FORMATS[key]}}" for key in FORMATS})
    return rows


def add_arguments(parser):
    means = ["spline", "linear"]
    resolutions = [1, 2, 3, 4]
    methods = ["em", "aecm"]
    parser.add_argument("--means", nargs="+", choices=means, default=means)
    parser.add_argument(
        "--resolutions", nargs="+", type=int, choices=resolutions, default=resolutions
    )
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)


def main(args):
    data = us_temperature()
    report = Report("table2")
    # The paper's σε² is too high, and a run of fixed length does not converge: both are meant.
    warnings.filterwarnings("ignore", "noise_variance=2.059|The fit did not converge")
    for mean in args.means:
        settings = itertools.product(args.resolutions, args.methods)
        rows = [table_row(data, mean, *setting) for setting in settings]
        note = "The paper's figures are in brackets; its times are from MATLAB on four cores."
        report.add(f"Table 2, {mean} mean", rows, note)
        report.add(f"One change at a time, {mean} mean", variant_rows(data, mean))
