"""The one table of what cannot be combined. docs/limits.md repeats it."""

from collections.abc import Mapping
from enum import Enum


class Feature(Enum):
    """A choice of the user's or a property of the data, as a message calls it."""

    HURDLE = "HurdleRegressor"
    STACK = "StackedFRKRegressor"
    COKRIGING = "CokrigingRegressor"
    PAPERS_METHOD = "method='em' or 'aecm'"
    REML = "method='reml'"
    EM = "method='em'"
    UNSTRUCTURED = "the paper's unstructured K"
    OTHER_COVARIANCE = "a covariance other than the paper's unstructured K"
    VARIOGRAM = "a Variogram"
    NUGGET = "a nugget"
    B_INTERVAL = "an interval as b_bounds"
    ANISOTROPY = "anisotropy=True"
    CORRELATED_DELTA = "fine_scale='matern'"
    LOCAL_VARIANCE = "local_variance=True"
    NO_NOISE = "a noise variance or a nugget of 0"
    FURTHER_AXES = "time, or a height on the sphere"
    EFFECTS = "groups, smooth effects or varying slopes"
    SLOPES = "varying slopes"
    LEARNER = "a regressor in `mean`"
    BOX_COX = "a Box–Cox transform"
    LINK = "a family with a link"
    EXPOSURE = "an exposure"
    SEVERAL_FIELDS = "a y of several columns"
    CENSORING = "censored rows"
    SHAPES = "polygons or lines"
    DASK = "a Dask collection"


_REML = "To fit by REML, leave out method and covariance; b_bounds='fixed' then holds b."
_ENCODE = "Encode them first, with OneHotEncoder or SplineTransformer."
_ONE_BY_ONE = "Fit each on its own."
_COMPUTE = "Compute it first, since this works in memory."
_CENTROIDS = "Fit on their centroids."

# For each feature, those that it excludes, and the remedy.
CONFLICTS: dict[Feature, dict[Feature, str]] = {
    Feature.PAPERS_METHOD: {
        Feature.OTHER_COVARIANCE: "Leave method out, and give b_bounds='fixed' if b is to be held."
    },
    Feature.EM: {Feature.B_INTERVAL: "EM holds b. Use method='aecm' to learn it."},
    Feature.UNSTRUCTURED: {
        Feature.REML: "Use method='aecm' or 'em'.",
        Feature.ANISOTROPY: f"Stretch the coordinates yourself. {_REML}",
        Feature.CORRELATED_DELTA: _REML,
        Feature.LOCAL_VARIANCE: f"Give known variances as sample_weight and v_fine. {_REML}",
        Feature.FURTHER_AXES: f"Give each time a column of y. {_REML}",
        Feature.EFFECTS: f"{_ENCODE} {_REML}",
        Feature.CENSORING: _REML,
        Feature.BOX_COX: "Use covariance='matern'.",
        Feature.LINK: "Use covariance='matern'.",
    },
    Feature.VARIOGRAM: {Feature.SLOPES: "Use covariance='matern', since such a slope needs knots."},
    Feature.BOX_COX: {
        Feature.EXPOSURE: "Divide y by it and drop its column, or use family='tweedie'.",
        Feature.SEVERAL_FIELDS: _ONE_BY_ONE,
        Feature.SHAPES: f"{_CENTROIDS} Or use power=None, or the family 'gamma' or 'tweedie'.",
    },
    Feature.LINK: {
        Feature.NUGGET: "The family says how readings scatter, so leave the nugget out.",
        Feature.SEVERAL_FIELDS: _ONE_BY_ONE,
        Feature.CENSORING: "Use family='box_cox'.",
    },
    Feature.CENSORING: {
        Feature.SEVERAL_FIELDS: _ONE_BY_ONE,
        Feature.LOCAL_VARIANCE: "Leave local_variance out.",
        Feature.NO_NOISE: "Give a small one.",
        Feature.DASK: _COMPUTE,
    },
    Feature.LEARNER: {
        Feature.SEVERAL_FIELDS: _ONE_BY_ONE,
        Feature.DASK: f"{_COMPUTE} Or add an earlier regressor's prediction to X.",
    },
    Feature.HURDLE: {
        Feature.DASK: _COMPUTE,
        Feature.SHAPES: f"{_CENTROIDS} For a region, use predict_blocks on points that fill it.",
    },
    Feature.STACK: {
        Feature.DASK: _COMPUTE,
        Feature.SHAPES: "Use their centroids, or the estimator without the stack.",
    },
    Feature.COKRIGING: {
        Feature.DASK: _COMPUTE,
        Feature.SHAPES: "Use their centroids, or make the other variable a covariate.",
    },
}


def refuse_combinations(features: Mapping[Feature, object]) -> None:
    """Refuse the first pair of the table in which both features have a true value."""
    for first, excluded in CONFLICTS.items():
        for second, remedy in excluded.items():
            if features.get(first) and features.get(second):
                raise ValueError(
                    f"These cannot be combined: {first.value}, and {second.value}. {remedy}"
                )
