"""An estimator's pickled state, and the migration of those that earlier releases saved."""

from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from .._data.observations import with_covariate_range
from .._data.sources import LocalRows
from .._likelihood.gaussian import Gaussian
from .._likelihood.likelihood import Likelihood
from .._likelihood.variational import Variational
from .._model.anisotropy import logarithm
from .._model.fine_scale.fine_scale import FineScale
from .._model.fine_scale.matern import MaternFineScale
from .._model.fine_scale.ordering import WIDER
from .._model.fine_scale.white import WhiteFineScale
from .._model.model import Domain, Model, named_bandwidths
from .._model.parameters import Parameter
from .._model.terms.mesh_field import MeshField
from .._model.terms.term import Term
from .._model.terms.unstructured import Unstructured
from .._utils.typing import Array
from .._utils.workers import SERIAL
from .attributes import covariance_attributes
from .schema import FORMAT_VERSION, from_records, require_readable, to_records

Saved: TypeAlias = dict[str, Any]


def save(attributes: Saved) -> Saved:
    """Give the state to pickle, from an estimator's attributes."""
    state = attributes | {"format_version": FORMAT_VERSION}
    if "_posterior" in state:
        state["_posterior"] = to_records(state["_posterior"])
    return state


def restore(state: Saved) -> Saved:
    """Give an estimator's attributes, from a pickled state."""
    attributes = dict(state)
    require_readable(version := attributes.pop("format_version"))
    if (saved := attributes.get("_posterior")) is not None:
        attributes["_posterior"] = from_records(
            saved if version > 2 else _from_format_2(saved, attributes)
        )
    if version < 3 and "noise_variance" in attributes:
        attributes |= {"robust": False} | ({"outliers_": np.zeros(0, np.int64)} if saved else {})
    if version < 3 and "noise_variance" not in attributes:
        attributes |= {"covariance": "matern", "fine_scale": "auto"}
        if saved:
            attributes = covariance_attributes(attributes["_posterior"].model) | attributes
    if version < 3:
        attributes["mean"] = None
    if version < 3 and "family" in attributes:
        attributes["power"] = "auto"
    return _from_format_1(attributes) if version == 1 else attributes


def _from_format_1(attributes: Saved) -> Saved:
    """Format 1 had a white δ and stationary variances, and kept no range of the covariates."""
    attributes |= {"fine_scale": "white", "local_variance": False, "time": None}
    if (posterior := attributes.get("_posterior")) is None:
        return attributes
    if posterior.site_index is not None:
        rows = LocalRows(posterior.site_index.rows, SERIAL)
        posterior = replace(posterior, design=with_covariate_range(posterior.design, rows))
    return covariance_attributes(posterior.model) | attributes | {"_posterior": posterior}


def _from_format_2(posterior: Saved, attributes: Saved) -> Saved:
    """Formats 1 and 2 kept the model's parts in the posterior, and its parameters in arrays."""
    columns, basis = from_records(posterior["design"]).columns, posterior["basis"]
    K, field = posterior["covariance"], posterior.get("fine_field")
    terms, values = _terms(basis["knots"], K)
    values |= named_bandwidths(basis["b"][: np.size(attributes["b_"])])
    fine_scale: FineScale | None = None
    likelihood: Likelihood = Gaussian()
    if columns.response is None:
        fine_scale = WhiteFineScale()
        values["delta.variance"] = posterior["fine_variance"]
        values["noise.variance"] = posterior["noise_variance"]
    else:
        likelihood = linked = Variational(columns.response)
        values |= linked.values(attributes["dispersion_"], attributes.get("power_", 1.5))
    if field is not None:
        correlation = from_records(field["correlation"])
        fine_scale = MaternFineScale.like(correlation, field["radius"] / WIDER)
        values["delta.range"] = correlation.range
        values |= _named("delta.elongation", correlation.elongations)
        values |= _named("delta.stretch", correlation.stretch)

    n_knots = attributes["n_knots"] if isinstance(attributes["n_knots"], Integral) else 0
    n_knots = n_knots if attributes["knots"] is None else sum(map(len, attributes["knots_"]))
    domain = Domain(columns.geometry, columns.crs, columns.time_kind, int(n_knots))
    parameters = tuple(Parameter(name, float(value)) for name, value in values.items())
    model = Model(
        domain, terms, fine_scale, likelihood, parameters, from_records(posterior.get("surface"))
    )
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
    for effect, (variance, length) in zip(
        saved.get("effects", ()), K.get("effects", ()), strict=True
    ):
        if is_along_axis := effect["record"] == "course":  # its knots were even
            even = effect["start"] + effect["spacing"] * np.arange(effect["count"])
            effect = effect | {"record": "axis_effect", "knots": even}
        terms.append(from_records(effect))
        values[f"{terms[-1].name}.variance"] = variance
        if is_along_axis:
            values[f"{terms[-1].name}.range"] = length * effect["spacing"]
    return tuple(terms), values


def _named(prefix: str, logs: Array) -> dict[str, float]:
    return {f"{prefix} {index}": value for index, value in enumerate(np.exp(logs))}
