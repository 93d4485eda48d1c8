"""Table 2 of the paper: EM and AECM on the US temperatures, at 1 to 4 resolutions.

MSPE is by five-fold cross-validation. Time and estimates are of one fit to all the stations,
on one thread. The paper's knots and folds are not published, so ours differ from them.

The paper's formula for the restricted log-likelihood omits the constant -(n - p) log(2π) / 2,
so ours is shown with and without it. Its table evidently includes it: with n = 5,030 and
σε² = 2.059 the determinant and the residuals come to only about -2,600, the constant to -4,600.
"""

import argparse
import itertools
import sys
import time

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import SplineTransformer
from threadpoolctl import threadpool_limits

from benchmarks import Report
from benchmarks.data import us_april
from benchmarks.published import TABLE_2, TABLE_2_COLUMNS
from sklearn_frk import FRKRegressor

LON, LAT, ELEV = range(3)
FORMATS = {
    "MSPE": ".3f",
    "b": ".2f",
    "range of K": ".1f",
    "1000 σδ²": ".2g",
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
        n_knots=369,
        method=method,
        covariance="unstructured",
        metric="great_circle",
        trend="constant" if mean == "spline" else "linear",  # splines already span a linear trend
        noise_variance=2.059,
    )
    columns = spline_columns if mean == "spline" else "passthrough"
    return Pipeline([("columns", columns), ("frk", frk)])


def table_row(data, mean, n_resolutions, method):
    print(f"{mean} mean, n_resolutions={n_resolutions}, {method.upper()}", file=sys.stderr)
    model = make_model(mean, n_resolutions, method)
    held_out = cross_val_predict(model, data.X, data.y, cv=data.splits)
    start = time.process_time()
    frk = model.fit(data.X, data.y)["frk"]
    seconds = time.process_time() - start

    ours = {
        "MSPE": np.mean((data.y - held_out) ** 2),
        "b": frk.b_,
        "range of K": np.ptp(frk.K_),
        "1000 σδ²": 1000 * frk.fine_scale_variance_,
        "log-likelihood": frk.log_likelihood_,
    }
    paper = dict(zip(TABLE_2_COLUMNS, TABLE_2[mean, n_resolutions, method], strict=True))
    n_coefficients = 1 + frk.n_features_in_ - (2 if frk.trend == "constant" else 0)
    constant = -(len(data.y) - n_coefficients) * np.log(2 * np.pi) / 2
    return {
        "resolutions": n_resolutions,
        "method": method.upper(),
        "knots": len(frk.K_),
        "MSPE / paper": f"{ours['MSPE'] / paper['MSPE']:.3f}",
        "seconds": f"{seconds:.1f} ({60 * paper['minutes']:.0f})",
        **{key: f"{ours[key]:{spec}} ({paper[key]:{spec}})" for key, spec in FORMATS.items()},
        "without its constant": f"{frk.log_likelihood_ - constant:.1f}",
        "converged": "yes" if frk.converged_ else "no",
    }


def main():
    means, resolutions, methods = ["spline", "linear"], [1, 2, 3, 4], ["em", "aecm"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--means", nargs="+", choices=means, default=means)
    parser.add_argument(
        "--resolutions", nargs="+", type=int, choices=resolutions, default=resolutions
    )
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    args = parser.parse_args()

    data, report = us_april(), Report("table2")
    for mean in args.means:
        with threadpool_limits(1):
            settings = itertools.product(args.resolutions, args.methods)
            rows = [table_row(data, mean, *setting) for setting in settings]
        note = "The paper's figures are in brackets; its times are from MATLAB on four cores."
        report.add(f"Table 2, {mean} mean", rows, note)


if __name__ == "__main__":
    main()
