"""The calls of docs/migrating.md, each beside the other package's. gstat needs R on the PATH."""

import io
import shutil
import subprocess

import gstools as gs
import numpy as np
from pykrige.ok import OrdinaryKriging
from pykrige.rk import RegressionKriging
from sklearn.ensemble import RandomForestRegressor

from benchmarks.common import data
from benchmarks.common.scoring import rms
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import CokrigingRegressor, FRKRegressor, GeneralizedFRKRegressor, Variogram

VARIOGRAM = Variogram(sill=0.6, range=900, smoothness=0.5, nugget=0.05)
GSTAT = """
suppressMessages(library(gstat))
rows <- read.csv(file("stdin"))
known <- rows[rows$split == "train", ]
g <- gstat(NULL, "Cd", log(Cd) ~ 1, known, locations = ~ Xloc + Yloc)
g <- gstat(g, "Zn", log(Zn) ~ 1, known, locations = ~ Xloc + Yloc)
g <- fit.lmc(variogram(g), g, vgm(1, "Sph", 1, 1))
g <- gstat(g, "Zn", log(Zn) ~ 1, rows, locations = ~ Xloc + Yloc, model = g$model$Zn)
cat(predict(g, rows[rows$split == "test", ], debug.level = 0)$Cd.pred, fill = 1)
"""


def meuse():
    dataset = data.meuse()
    train, test = dataset.splits[0]
    return dataset.X[train], dataset.y[train], dataset.X[test]


def variogram():
    X, z, new = meuse()
    model = FRKRegressor(covariance=VARIOGRAM, trend="constant").fit(X, z)
    mean, std = model.predict(new, return_std=True, include_noise=True)
    given = {"psill": 0.6, "range": 1350, "nugget": 0.05}
    exponential = gs.Exponential(2, var=0.6, len_scale=450, nugget=0.05)
    theirs = {
        "PyKrige": OrdinaryKriging(*X.T, z, "exponential", given).execute("points", *new.T),
        "GSTools": gs.krige.Ordinary(exponential, X.T, z)(new.T),
    }
    for name, (other, variance) in theirs.items():
        yield {
            "package": name,
            "most difference in a mean, in std. errors": f"{max(abs(other - mean) / std):.3f}",
            "in a standard error": f"{max(abs(np.sqrt(variance) / std - 1)):.2%}",
        }


def transform():
    X, z, new = meuse()
    options = {"covariance": VARIOGRAM, "trend": "constant"}
    model = GeneralizedFRKRegressor(family="box_cox", power=0, **options).fit(X, np.exp(z))
    median = model.predict_quantiles(new, 0.5, include_noise=True)[:, 0]
    exponential = gs.Exponential(2, var=0.6, len_scale=450, nugget=0.05)
    kriging = gs.krige.Ordinary(exponential, X.T, np.exp(z), normalizer=gs.normalizer.LogNormal)
    yield {"largest difference from GSTools": f"{max(abs(kriging(new.T)[0] / median - 1)):.2%}"}


def regression():
    for dataset in (data.LOADERS["carson"](), data.LOADERS["lucas"]()):
        train, test = dataset.splits[0]
        X = dataset.X
        y = dataset.y
        train = train[:3000]
        forest = RandomForestRegressor(min_samples_leaf=3, random_state=0)
        ours = FRKRegressor(mean=forest).fit(X[train], y[train]).predict(X[test])
        peer = RegressionKriging(forest, variogram_model="exponential", pseudo_inv=True)
        # It cannot solve for two readings at one place, unless they are moved apart.
        sites = X[:, :2] + np.random.default_rng(0).normal(0, 1, (len(X), 2))
        peer.fit(X[train], sites[train], y[train])
        theirs = peer.predict(X[test], sites[test])
        yield {
            "data": dataset.title,
            "our RMSE": f"{rms(ours - y[test]):#.3g}",
            "PyKrige's": f"{rms(theirs - y[test]):#.3g}",
        }


def cokriging():
    if not shutil.which("Rscript"):
        raise data.DataUnavailableError("it needs R, with the package gstat")
    table = data.require_local("jura_metals.csv")
    X = table[["Xloc", "Yloc"]]
    Y = np.log(table[["Cd", "Zn"]])
    test = table["split"] == "test"
    ours = CokrigingRegressor().fit(X, Y.assign(Cd=Y["Cd"].mask(test))).predict(X[test])[:, 0]
    gstat = subprocess.run(
        ["Rscript", "-e", GSTAT], input=table.to_csv(), text=True, capture_output=True, check=True
    )
    theirs = np.loadtxt(io.StringIO(gstat.stdout))
    truth = Y["Cd"][test]
    yield {"our RMSE": f"{rms(ours - truth):#.3g}", "gstat's": f"{rms(theirs - truth):#.3g}"}


TABLES = {
    "variogram": variogram,
    "transform": transform,
    "regression": regression,
    "cokriging": cokriging,
}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("migration", TABLES, args.tables)
