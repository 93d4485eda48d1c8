"""A fitted model as plain dicts and arrays, so that pickles outlive the private classes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._data.observations import with_covariate_range
from .._data.sources import LocalRows
from .._utils.workers import SERIAL
from .attributes import covariance_attributes
from .schema import FORMAT_VERSION, RECORDS

_NAMES = {record.cls: name for name, record in RECORDS.items()}


def save(attributes: dict[str, Any]) -> dict[str, Any]:
    """The state to pickle, from an estimator's attributes."""
    state = attributes | {"format_version": FORMAT_VERSION}
    if "_posterior" in state:
        state["_posterior"] = _plain(state["_posterior"])
    return state


def restore(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes, from a pickled state."""
    attributes = dict(state)
    version = attributes.pop("format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, and this release of sklearn-frk reads "
            f"formats up to {FORMAT_VERSION}. Upgrade sklearn-frk to load it."
        )
    if "_posterior" in attributes:
        attributes["_posterior"] = _rich(attributes["_posterior"])
    return _from_format_1(attributes) if version == 1 else attributes


def _from_format_1(attributes: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had a white δ and stationary variances, and kept no range of the covariates."""
    attributes |= {"fine_scale": "white", "local_variance": False, "time": None}
    if (posterior := attributes.get("_posterior")) is None:
        return attributes
    if posterior.site_index is not None:
        rows = LocalRows(posterior.site_index.rows, SERIAL)
        posterior = replace(posterior, design=with_covariate_range(posterior.design, rows))
    return attributes | {"_posterior": posterior} | covariance_attributes(posterior)


def _plain(value: Any) -> Any:
    if name := _NAMES.get(type(value)):
        attributes = RECORDS[name].attributes
        return {"record": name} | {
            entry: _plain(getattr(value, attribute)) for entry, attribute in attributes.items()
        }
    if sparse.issparse(value):
        value = value.tocsr()
        return {
            "record": "csr",
            "arrays": (value.data, value.indices, value.indptr),
            "shape": value.shape,
        }
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return np.asarray(value) if isinstance(value, np.ndarray) else value  # a memmap, for one


def _rich(value: Any) -> Any:
    if isinstance(value, list):
        return [_rich(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value["record"] == "csr":
        return sparse.csr_array(value["arrays"], shape=value["shape"])
    if value["record"] == "course":  # of format 2, whose knots were even
        knots = value["start"] + value["spacing"] * np.arange(value["count"])
        value = value | {"record": "axis_effect", "knots": knots}
    cls, attributes = RECORDS[value["record"]]
    return cls(
        **{
            attribute: _rich(value[entry])
            for entry, attribute in attributes.items()
            if entry in value
        }
    )
