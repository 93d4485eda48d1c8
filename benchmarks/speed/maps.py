"""What maps and conditional fields cost on one core, from the default fit to the satellite data."""

import pickle

import numpy as np

from benchmarks.common import data
from benchmarks.common.measure import measure
from benchmarks.common.report import Report
from sklearn_frk import FRKRegressor


def grid(saved, _):
    pickle.loads(saved).predict_grid(shape=(1000, 1000))


def fields(saved, pixels):
    pickle.loads(saved).sample_y(pixels, n_samples=100)


def leave_one_out(saved, _):
    pickle.loads(saved).loo_predict(return_std=True)


def at_pixels(saved, pixels):
    pickle.loads(saved).predict(pixels, return_std=True)


TASKS = {
    "`predict_grid`, 1,000 × 1,000 nodes with standard errors": grid,
    "`sample_y`, 100 fields on 150,000 pixels": fields,
    "`predict` with standard errors on 150,000 pixels": at_pixels,
    "`loo_predict` with standard errors, 105,569 rows": leave_one_out,
}


def main(args):
    satellite = data.LOADERS["satellite"]()
    train, _ = satellite.splits[0]
    saved = pickle.dumps(FRKRegressor().fit(satellite.X[train], satellite.y[train]))
    west, south = satellite.X.min(axis=0)
    east, north = satellite.X.max(axis=0)
    lon, lat = np.meshgrid(np.linspace(west, east, 500), np.linspace(south, north, 300))
    pixels = np.column_stack([lon.ravel(), lat.ravel()])
    rows = []
    for name, task in TASKS.items():
        run = measure(task, saved, pixels)
        rows.append(
            {
                "task": name,
                "CPU s": f"{run.cpu_seconds:.1f}",
                "more MB": round(run.peak_mb - run.start_mb),
            }
        )
    Report("maps").add(
        "Maps", rows, "Each includes loading the model and factoring its precision again."
    )
