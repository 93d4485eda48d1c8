"""The methods that are compared, each with the settings that a careful user would try."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import gpboost
import numpy as np
from pykrige.ok import OrdinaryKriging
from scipy.interpolate import griddata
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, Matern, WhiteKernel
from sklearn.preprocessing import StandardScaler

from benchmarks.common.measure import load_compiled_code
from benchmarks.common.scoring import LEVELS
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor

DENSE_MAX_ROWS = 5_000  # beyond this an n × n method needs more than about a minute
GPR_TUNING_ROWS = 1_000


def gpboost_covariances(usual="matern"):
    """By name: two smoothnesses, with the usual ranges and with one for each axis."""
    return {
        f"{function}, ν = {nu}": {"cov_function": function, "cov_fct_shape": nu}
        for function in (usual, "matern_ard")
        for nu in (0.5, 1.5)
    }


def predict_frk(data, train, test, **options):
    """Untidy data get quantiles too, since they may be given a transform."""
    model = FRKRegressor(**data.options, **options)
    model.fit(data.X[train], data.y[train])
    moments = model.predict(data.X[test], return_std=True, include_noise=True)
    if not data.advice:
        return moments
    return *moments, *model.predict_quantiles(data.X[test], LEVELS, include_noise=True).T


def predict_advised(data, train, test):
    """With the one argument that the guide names for such data. A family gives quantiles too."""
    if data.advice == "learner":
        return predict_frk(data, train, test, mean=HistGradientBoostingRegressor())
    model = GeneralizedFRKRegressor(family=data.advice, **data.options)
    model.fit(data.X[train], data.y[train])
    mean, std = model.predict(data.X[test], return_std=True)
    quantiles = model.predict_quantiles(data.X[test], LEVELS, include_noise=True)
    return mean, std, *quantiles.T


def predict_forest(data, train, test, **options):
    """As in a quantile forest, each tree also draws one of the readings in a row's leaf."""
    forest = RandomForestRegressor(300, random_state=0, **options).fit(data.X[train], data.y[train])
    rng = np.random.default_rng(0)
    draws = []
    for tree in forest.estimators_:
        by_leaf = np.zeros(tree.tree_.node_count)
        rows = rng.permutation(train)
        by_leaf[tree.apply(data.X[rows])] = data.y[rows]
        draws.append(by_leaf[tree.apply(data.X[test])])
    return forest.predict(data.X[test]), np.std(draws, axis=0), *np.quantile(draws, LEVELS, axis=0)


def gpboost_sites(data, has_axes):
    # GPBoost has Euclidean distances only. Degrees do for a region, but not for the globe.
    sites = data.X[:, :2]
    if data.metric == "great_circle" and np.ptp(sites[:, 0]) > 180:
        sites = unit_vectors(sites)
    if has_axes:  # a time or a height is an axis, and comes first
        further = data.X[:, 2:3]
        sites = np.column_stack([further / further.std(axis=0) * sites.std(axis=0).mean(), sites])
    return sites


def predict_gpboost_trees(data, train, test, **options):
    sites = gpboost_sites(data, has_axes=False)
    field = gpboost.GPModel(
        gp_coords=sites[train], gp_approx="vecchia", cov_function="matern", cov_fct_shape=0.5
    )
    rows = gpboost.Dataset(data.X[train], data.y[train])
    trees = gpboost.train(options | {"verbose": -1}, rows, 50, gp_model=field)
    found = trees.predict(data.X[test], gp_coords_pred=sites[test], predict_var=True)
    return found["response_mean"], np.sqrt(found["response_var"])


def usual_covariance(data):
    return "matern_space_time" if data.has_time else "matern"


def predict_gpboost(data, train, test, **covariance):
    sites = gpboost_sites(data, covariance["cov_function"] != "matern")
    design = design_matrix(data)
    model = gpboost.GPModel(gp_coords=sites[train], gp_approx="vecchia", **covariance)
    model.fit(y=data.y[train], X=design[train])
    prediction = model.predict(gp_coords_pred=sites[test], X_pred=design[test], predict_var=True)
    return prediction["mu"], np.sqrt(prediction["var"])


def predict_pykrige(data, train, test, **variogram):
    # Regression kriging, since merely constructing a UniversalKriging costs n⁴.
    design = design_matrix(data)
    trend = design @ np.linalg.lstsq(design[train], data.y[train], rcond=None)[0]
    model = OrdinaryKriging(
        *data.X[train, :2].T,
        (data.y - trend)[train],
        coordinates_type="geographic" if data.metric == "great_circle" else "euclidean",
        **variogram,
    )
    residual, variance = model.execute("points", *data.X[test, :2].T)
    return trend[test] + np.asarray(residual), np.sqrt(np.asarray(variance).clip(min=0))


def predict_gpr(data, train, test, nu):
    X = StandardScaler().fit(data.X[train]).transform(data.X)
    kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), nu=nu) + WhiteKernel(0.1)
    if data.trend == "linear":
        kernel += DotProduct(sigma_0_bounds="fixed")
    subset = np.random.default_rng(0).permutation(train)[:GPR_TUNING_ROWS]
    tuned = GaussianProcessRegressor(kernel, normalize_y=True).fit(X[subset], data.y[subset])
    model = GaussianProcessRegressor(tuned.kernel_, normalize_y=True, optimizer=None)
    return model.fit(X[train], data.y[train]).predict(X[test], return_std=True)


def predict_griddata(data, train, test):
    """It has no standard errors. Outside the convex hull, the nearest site stands in."""
    interpolate = partial(griddata, data.X[train], data.y[train])
    mean = interpolate(data.X[test], "cubic")
    mean[np.isnan(mean)] = interpolate(data.X[test][np.isnan(mean)], "nearest")
    return mean, np.full(len(test), np.nan)


def predict_every_split(predict, data, **setting):
    """Rows of means, standard errors and any quantiles, with a column for each test row."""
    return np.hstack([predict(data, train, test, **setting) for train, test in data.splits])


def design_matrix(data):
    """The columns of FRKRegressor's mean structure, for the peers."""
    columns = data.X if data.trend == "linear" else data.X[:, 2:]
    columns = columns[:, columns.std(axis=0) > 0]
    standardised = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    return np.column_stack([np.ones(len(columns)), standardised])


def unit_vectors(degrees):
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True)
class Method:
    label: str
    predict: Callable  # (data, train rows, test rows, **setting) -> (mean, std, *any quantiles)
    settings: dict = field(default_factory=lambda: {"": {}})
    warm_up: Callable | None = None


def frk(label="FRKRegressor", **options):
    return Method(label, partial(predict_frk, **options), warm_up=load_compiled_code)


METHOD_NAMES = [
    "frk",
    "advised",
    "stationary",
    "height",
    "gpboost",
    "muygpys",
    "trees",
    "forest",
    "pykrige",
    "gpr",
    "griddata",
]


def methods_for_untidy(data):
    usual = usual_covariance(data)
    covariances = {
        name: setting
        for name, setting in gpboost_covariances(usual).items()
        if setting["cov_function"] == usual
    }
    trees = {
        f"rate {rate}, {leaves} leaves": {"learning_rate": rate, "num_leaves": leaves}
        for rate in (0.05, 0.2)
        for leaves in (8, 31)
    }
    forests = {
        f"leaves of {size}, {share:.0%} of the columns": {
            "min_samples_leaf": size,
            "max_features": share,
        }
        for size in (1, 5)
        for share in (0.34, 0.67)
    }
    methods = {
        "frk": frk(),
        "advised": Method(f"with {data.advice}", predict_advised, warm_up=load_compiled_code),
        "gpboost": Method("GPBoost", predict_gpboost, covariances),
        "trees": Method("GPBoost's trees", predict_gpboost_trees, trees),
        "forest": Method("random forest", predict_forest, forests),
    }
    # Each tree refits the field, which on these takes many minutes in all.
    if data.has_time or len(data.splits[0][0]) > DENSE_MAX_ROWS:
        del methods["trees"]
    return methods


def methods_for(data):
    """Those of `METHOD_NAMES` that suit a data set."""
    if data.advice:
        return methods_for_untidy(data)
    methods = {"frk": frk(), "stationary": frk("local_variance=False", local_variance=False)}
    if data.X.shape[1] == 3 and not data.has_time:
        methods["height"] = frk("height as a coordinate", coords=[0, 1, 2])
    covariances = gpboost_covariances(usual_covariance(data))
    methods["gpboost"] = Method("GPBoost", predict_gpboost, covariances)
    if len(data.splits[0][0]) <= DENSE_MAX_ROWS:
        variograms = {
            f"{name}, {nlags} lags": {"variogram_model": name, "nlags": nlags, "weight": nlags > 6}
            for name in ("exponential", "spherical")
            for nlags in (6, 40)
        }
        methods["pykrige"] = Method("PyKrige", predict_pykrige, variograms)
        kernels = {f"ν = {nu}": {"nu": nu} for nu in (0.5, 1.5)}
        methods["gpr"] = Method("GaussianProcessRegressor", predict_gpr, kernels)
    if data.is_dense:
        methods["griddata"] = Method("griddata, cubic", predict_griddata)
    return methods
