"""What it costs to fill the gaps of two million pixels, and to map the means over cells.

The scene is a simulated Matérn field with noise, a fifth of it under clouds of many sizes. Release
0.4 has no `fill_gaps`, so it fits the clear pixels and maps the whole scene.
"""

import sys
import time
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray
from rasterio.fill import fillnodata

import sklearn_frk
from benchmarks.common import data
from benchmarks.common.measure import checked_out, load_compiled_code, measure
from benchmarks.common.scoring import rms
from benchmarks.common.tables import add_tables_option, run_tables

SHAPE = (1250, 1600)
RELEASE = "dea36c4"


def gridded_field(rng, length, smoothness):
    """A Matérn field of unit variance, by the Fourier transform, with a range in pixels."""
    squares = np.add.outer(np.fft.fftfreq(SHAPE[0]) ** 2, np.fft.rfftfreq(SHAPE[1]) ** 2)
    spectrum = (8 * smoothness / length**2 + 4 * np.pi**2 * squares) ** (-(smoothness + 1) / 2)
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=SHAPE)) * spectrum, SHAPE)
    return field / field.std()


def scene():
    """The pixels as they would read under a clear sky, and as they do."""
    rng = np.random.default_rng(0)
    clear = 290 + 4 * gridded_field(rng, 150, 1) + rng.normal(0, 0.2, SHAPE)
    clouds = gridded_field(rng, 60, 1)
    cloudy = np.where(clouds > np.quantile(clouds, 0.8), np.nan, clear)
    coords = {"y": 30.0 * np.arange(SHAPE[0]), "x": 30.0 * np.arange(SHAPE[1])}
    return clear, xarray.DataArray(cloudy, coords)


def by_fill_gaps(cloudy):
    return sklearn_frk.fill_gaps(cloudy)["mean"].values


def by_fit_and_map(cloudy):
    row, column = np.nonzero(cloudy.notnull().values)
    X = pd.DataFrame({"x": cloudy["x"].values[column], "y": cloudy["y"].values[row]})
    model = sklearn_frk.FRKRegressor().fit(X, cloudy.values[row, column])
    return model.predict_grid(like=cloudy)["mean"].values


def by_gdal(cloudy, smoothing):
    return fillnodata(cloudy.values.copy(), cloudy.notnull().values, 500, smoothing)


def gaps():
    clear, cloudy = scene()
    holes = cloudy.isnull().values
    runs = {"`fill_gaps`": measure(by_fill_gaps, cloudy, warm_up=load_compiled_code)}
    with checked_out(RELEASE) as folder, patch.object(sys, "path", [folder, *sys.path]):
        measure(load_compiled_code)
        release = measure(by_fit_and_map, cloudy, warm_up=load_compiled_code)
    runs["release 0.4: `fit` and `predict_grid`"] = release
    by_smoothing = [measure(by_gdal, cloudy, passes) for passes in (0, 3, 10, 30)]
    runs["GDAL's `fillnodata`, at its best smoothing"] = min(
        by_smoothing, key=lambda run: rms((run.result - clear)[holes])
    )
    for name, run in runs.items():
        yield {
            "method": name,
            "RMSE in the holes": f"{rms((run.result - clear)[holes]):.3f}",
            "CPU s": f"{run.cpu_seconds:.1f}",
            "over the release's": f"{run.cpu_seconds / release.cpu_seconds:.2f}",
            "peak MB": f"{run.peak_mb:.0f}",
        }


def map_seconds(model, shape):
    """The CPU of a map of points, and of one of cells."""
    model.predict_grid(shape=(9, 9))
    seconds = []
    for support in ("point", "cell"):
        start = time.process_time()
        model.predict_grid(shape=shape, support=support)
        seconds.append(time.process_time() - start)
    return seconds


def cells():
    maps = [("us", (200, 400)), ("airs", (180, 360)), ("satellite", (300, 500))]
    for name, shape in [*maps, ("satellite", (60, 100))]:
        dataset = data.LOADERS[name]()
        train = dataset.splits[0][0]
        model = sklearn_frk.FRKRegressor(**dataset.options)
        model.fit(dataset.X[train, :2], dataset.y[train])
        of_points, of_cells = measure(map_seconds, model, shape, warm_up=load_compiled_code).result
        yield {
            "data": dataset.title,
            "cells": f"{shape[0]} × {shape[1]}",
            "CPU s: points, cells": f"{of_points:.2f}, {of_cells:.2f}",
            "ratio": f"{of_cells / of_points:.1f}",
        }


def add_arguments(parser):
    add_tables_option(parser, ["gaps", "cells"])


def main(args):
    run_tables("rasters", {"gaps": gaps, "cells": cells}, args.tables)
