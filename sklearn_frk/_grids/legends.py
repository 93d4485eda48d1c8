"""Class rasters: their codes, and the labels that those stand for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.levels import distinct_labels, level_codes
from .._utils.typing import Array
from .._utils.warning import warn
from ..exceptions import DataWarning
from .packing import attribute_numbers

_MOST_CODES = 64


def are_codes(values: Array) -> bool:
    """Whether values are a few different whole numbers, as the codes of classes are."""
    values = values[np.isfinite(values)]
    return not np.any(values % 1) and len(np.unique(values)) <= _MOST_CODES


def is_paired_with_legend(layer: Any) -> bool:
    """Whether a covariate is given as in ``(raster, {1: "clay"})``."""
    return isinstance(layer, tuple) and len(layer) == 2 and isinstance(layer[1], Mapping)


def raster_of(layer: Any) -> Any:
    """Return a covariate without any legend that it is paired with."""
    return layer[0] if is_paired_with_legend(layer) else layer


def legend_of(layer: Any) -> Mapping[Any, Any]:
    """Return the label of each code of a class raster: as paired with it, or from its CF flags."""
    if is_paired_with_legend(layer):
        return dict(layer[1])
    attributes = getattr(layer, "attrs", {})
    if "flag_values" not in attributes or "flag_meanings" not in attributes:
        return {}
    codes = attribute_numbers(attributes["flag_values"])
    return dict(zip(codes, attributes["flag_meanings"].split(), strict=False))


def labels_of(covariates: Any) -> dict[Any, list[Any]]:
    """Return by name the labels of each covariate that holds text or is paired with a legend."""
    if not isinstance(covariates, Mapping):
        return {}
    labels = {}
    for name, layer in covariates.items():
        kind = getattr(getattr(layer, "dtype", None), "kind", "f")
        if is_paired_with_legend(layer):
            labels[name] = distinct_labels(legend_of(layer).values())
        elif isinstance(layer, str) or kind in "OUS":
            labels[name] = distinct_labels(np.ravel(layer).tolist())
    return labels


def relabelled(values: Array, legend: Mapping[Any, Any], name: Any) -> Array:
    """Return the model's code of the label of each of a raster's values; NaN if it has none."""
    distinct, which = np.unique(values, return_inverse=True)
    unknown = [code for code in distinct.tolist() if code not in legend and not np.isnan(code)]
    if unknown:
        warn(
            f"covariates[{name!r}] has codes without a label, such as {unknown[:5]}. They are NaN.",
            DataWarning,
        )
    labels = np.array([legend.get(code) for code in distinct.tolist()], dtype=object)
    return np.asarray(level_codes(labels)[which].reshape(values.shape))
