"""The migration of the states that earlier releases saved."""

from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from .._data.observations import with_covariate_range
from .._data.sources import LocalRows
from .._geometry.anisotropy import logarithm
from .._model.fine_scale.correlated_delta import MaternFineScale
from .._model.fine_scale.delta import FineScale, WhiteFineScale
from .._model.fine_scale.ordering import KRIGING_RADIUS_FACTOR
from .._model.model import Domain, Model, named_bandwidths
from .._model.terms.mesh_field import MeshField
from .._model.terms.term import Term, Unstructured
from .._observation.observation_models import DISPERSION, POWER_ODDS
from .._parameters import Parameter
from .._report.attributes import covariance_attributes
from .._report.summary import algorithm_name
from .._utils.typing import Array
from .._utils.workers import SERIAL
from .schema import from_records

Saved: TypeAlias = dict[str, Any]


def from_format_4(attributes: Saved, version: int) -> Saved:
    """The attributes with what format 5 adds: ``b_bounds``, ``power``, algorithm and stages."""
    if "_posterior" in attributes:
        family = attributes.get("family", None if "noise_variance" in attributes else "binomial")
        learns_b = attributes["method"] == "aecm"
        algorithm = algorithm_name(attributes.get("covariance", "matern"), learns_b, family)
        if version < 3 and family is not None:
            algorithm = "Laplace"
        history = _with_stage(attributes["history_"], algorithm)
        attributes = attributes | {"_algorithm": algorithm, "history_": history}
    if "noise_variance" in attributes:  # no FRKRegressor had a transform
        attributes = attributes | {"power": None}
        attributes |= {"power_": None} if "_posterior" in attributes else {}
    return _with_b_bounds(attributes)


def with_structures(saved: Any) -> Any:
    """Up to format 4, a correlated δ was one Matérn structure, and held what that now holds."""
    if not isinstance(saved, dict):
        return saved
    if saved.get("record") == "matern_fine_scale":
        return saved | {"structures": (saved | {"record": "structure"},)}
    return {entry: with_structures(value) for entry, value in saved.items()}


def _with_stage(history: Array, stage: str) -> Array:
    """A history with the field "stage", which is the same at every iteration."""
    names = history.dtype.names or ()
    fields = [(name, history.dtype[name]) for name in names]
    staged = np.empty(len(history), [*fields, ("stage", f"U{len(stage)}")])
    for name in names:
        staged[name] = history[name]
    staged["stage"] = stage
    return staged


def _with_b_bounds(attributes: Saved) -> Saved:
    """Up to format 4, ``method`` only said whether b was held, except for an unstructured K."""
    if "method" not in attributes:
        return attributes
    if attributes.get("covariance") == "unstructured":
        return attributes | {"b_bounds": "auto"}
    others = {name: value for name, value in attributes.items() if name != "method"}
    others["b_bounds"] = "fixed" if attributes["method"] == "em" else "auto"
    is_regressor = "noise_variance" in attributes
    return others | {"method": "auto"} if is_regressor else others


def migrated(version: int, attributes: Saved) -> Saved:
    """An estimator's attributes with its posterior restored, from a state of formats 1 to 3."""
    saved = attributes.get("_posterior")
    if saved is not None:
        posterior = _data_from_format_3(saved)
        if version < 3:
            posterior = _from_format_2(posterior, attributes)
        else:
            model = model_from_format_3(saved["model"], saved["design"]["columns"])
            posterior |= {"model": model}
        attributes["_posterior"] = from_records(posterior)
    if version < 3 and "noise_variance" in attributes:
        attributes |= {"robust": False} | ({"outliers_": np.zeros(0, np.int64)} if saved else {})
    if version < 3 and "noise_variance" not in attributes:
        attributes |= {"covariance": "matern", "fine_scale": "auto"}
        if saved:
            attributes = covariance_attributes(attributes["_posterior"].model) | attributes
    if version < 3:
        attributes["mean"] = None
    if "n_knots" in attributes:
        attributes["effects"] = None
    if version < 3 and "family" in attributes:
        attributes["power"] = "auto"
    return _from_format_1(attributes) if version == 1 else attributes


def model_from_format_3(model: Saved, columns: Saved | None = None) -> Saved:
    """Format 3 kept the tails as a parameter, and the rest of the law of y with the columns."""
    tails = [p["value"] for p in model["parameters"] if p["name"] == "errors.degrees"]
    parameters = tuple(p for p in model["parameters"] if p["name"] != "errors.degrees")
    observation = {"record": "gaussian", "degrees": min(tails, default=np.inf)}
    response = model["likelihood"].get("response")
    if response is not None:
        deflation = columns["response"]["deflation"] if columns else 0.0
        observation = _family(response) | {"tilt": -deflation}
    observation = (columns or {}).get("transform") or observation
    return model | {"observation": observation, "parameters": parameters}


def _family(response: Saved) -> Saved:
    return response | {"record": "family", "name": response["family"]}


def _data_from_format_3(posterior: Saved) -> Saved:
    """Up to format 3, a learner's prediction and the shapes were further columns of X."""
    columns = dict(posterior["design"]["columns"])
    index = posterior["catalogue"]
    response = columns.get("response") or {}
    observation = columns.get("transform") or {"record": "gaussian"}
    if response and not response.get("has_working_rows"):
        observation = _family(response)
    columns["exposure"] = response.get("exposure")
    rows = index and dict(index["rows"])
    if columns.get("quadrature") is not None:
        rows |= {"X": rows["X"][:, :-1], "shapes": rows["X"][:, -1].astype(np.int64)}
    if columns.get("learner") is not None:
        rows |= {"X": rows["X"][:, :-1], "learnt": rows["X"][:, -1]}
        columns["covariates"] = columns["covariates"][:-1]
        columns["learner"] = _learner_from_format_3(columns)
    design = posterior["design"] | {"columns": columns, "observation": observation}
    design["areal_offsets"] = response.get("offsets")
    return posterior | {"design": design, "catalogue": index and index | {"rows": rows}}


def _learner_from_format_3(columns: Saved) -> Saved:
    """Format 3 gave the members floats, and knew the training places by their hashes."""
    learner: Saved = columns["learner"]
    dimension = from_records(columns["geometry"]).space.dimension
    folds = {"columns": columns["coordinates"][:dimension], "place_hashes": learner["places"]}
    count = len(learner["inputs"])
    layout = {"names": learner["names"], "dtypes": ["float64"] * count, "labels": [None] * count}
    return learner | {
        "folds": folds | {"record": "hashed_folds", "folds": learner["folds"]},
        "layout": layout | {"record": "layout"},
    }


def _from_format_1(attributes: Saved) -> Saved:
    """Format 1 had a white δ and stationary variances, and kept no range of the covariates."""
    attributes |= {"fine_scale": "white", "local_variance": False, "time": None}
    posterior = attributes.get("_posterior")
    if posterior is None:
        return attributes
    if posterior.site_index is not None:
        rows = LocalRows(posterior.site_index.rows, SERIAL)
        posterior = replace(posterior, design=with_covariate_range(posterior.design, rows))
    return covariance_attributes(posterior.model) | attributes | {"_posterior": posterior}


def _from_format_2(posterior: Saved, attributes: Saved) -> Saved:
    """Formats 1 and 2 kept the model's parts in the posterior, and its parameters in arrays."""
    design = from_records(posterior["design"])
    basis = posterior["basis"]
    columns = design.columns
    observation = design.observation
    K = posterior["covariance"]
    field = posterior.get("fine_field")
    terms, values = _terms(basis["knots"], K)
    values |= named_bandwidths(basis["b"][: np.size(attributes["b_"])])
    fine_scale: FineScale | None = None
    if observation.is_normal:
        fine_scale = WhiteFineScale()
        values["delta.variance"] = posterior["fine_variance"]
        values["noise.variance"] = posterior["noise_variance"]
    elif observation.name == "tweedie":
        power = attributes["power_"]
        values[DISPERSION] = attributes["dispersion_"] / observation.mean_y ** (2 - power)
        values[POWER_ODDS] = (power - 1) / (2 - power)
    elif observation.parameter_names:
        values[DISPERSION] = attributes["dispersion_"]
    if field is not None:
        correlation = from_records(field["correlation"])
        fine_scale = MaternFineScale.like(correlation, field["radius"] / KRIGING_RADIUS_FACTOR)
        fine_scale = replace(fine_scale, n_kriging=32)  # as all had then
        values["delta.range"] = correlation.range
        values |= _named("delta.elongation", correlation.elongations)
        values |= _named("delta.stretch", correlation.stretch)

    n_knots = attributes["n_knots"] if isinstance(attributes["n_knots"], Integral) else 0
    n_knots = n_knots if attributes["knots"] is None else sum(map(len, attributes["knots_"]))
    domain = Domain(columns.geometry, columns.crs, columns.time_kind, int(n_knots))
    parameters = tuple(Parameter(name, float(value)) for name, value in values.items())
    surface = from_records(posterior.get("surface"))
    model = Model(domain, terms, fine_scale, observation, parameters, surface)
    prior = K | {"record": "prior"}
    return posterior | {"model": model, "prior": prior, "spans": field and field["spans"]}


def _terms(saved: Saved, K: Saved) -> tuple[tuple[Term, ...], dict[str, float]]:
    knots = from_records(saved | {"effects": []})
    if K["record"] == "unstructured":
        return (Unstructured(knots.resolutions, K["precision"], K["log_determinant"]),), {}
    terms: list[Term] = []
    values: dict[str, float] = {}
    for level, term in enumerate(MeshField.on(knots)):
        power = term.local_power * K.get("local_power", 1.0)
        terms.append(replace(term, sill=float(K["sills"][level]), local_power=power))
        values[f"{term.name}.variance"] = K["variances"][level]
        values[f"{term.name}.range"] = K["ranges"][level]
        values |= _named(f"{term.name}.stretch", logarithm(K["anisotropies"][level]))
    effects = zip(saved.get("effects", ()), K.get("effects", ()), strict=True)
    for effect, (variance, length) in effects:
        is_along_axis = effect["record"] == "course"
        if is_along_axis:  # its knots were even
            even = effect["start"] + effect["spacing"] * np.arange(effect["count"])
            effect = effect | {"record": "axis_effect", "knots": even}
        terms.append(from_records(effect))
        values[f"{terms[-1].name}.variance"] = variance
        if is_along_axis:
            values[f"{terms[-1].name}.range"] = length * effect["spacing"]
    return tuple(terms), values


def _named(prefix: str, logs: Array) -> dict[str, float]:
    return {f"{prefix} {index}": value for index, value in enumerate(np.exp(logs))}
