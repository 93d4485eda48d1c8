"""The columns that a fitted model takes, which a Pipeline may scale, reorder or encode."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._data import time_kinds
from .._data.columns import Columns
from .._data.levels import distinct_labels, level_codes
from .._data.rows import read
from .._data.table_layout import Layout
from .._geometry import Extended, Geometry, Plane
from .._input.features import column_names, features
from .._input.geometries import COORDINATE_NAMES, locate
from .._utils.typing import Array, Matrix
from .._utils.unwrapping import Unwrapped, unwrap
from . import pipeline_steps, probing
from .input_tables import input_table
from .legends import labels_of
from .probing import ANY_NUMBER, AffineMap, Rescaling, Response

_SAMPLED_ROWS = 5000
_UNIT_EXPOSURE = 1.0


@dataclass(frozen=True)
class Inputs:
    """A fitted model's input columns. For a bare estimator they are its own."""

    unwrapped: Unwrapped
    names: list[Any]
    columns: Columns  # their roles, with a geometry in the inputs' units
    coordinate_map: AffineMap | None  # None if the steps bend the coordinates
    rescalings: Mapping[Any, Rescaling]
    defaults: Mapping[Any, Any]  # the value of each input that may be left out
    examples: Mapping[Any, Any] = field(default_factory=dict)  # a valid level of each group
    categories: Mapping[Any, list[Any]] = field(default_factory=dict)  # that the encoders know

    @classmethod
    def of(cls, model: Any, covariates: Any = None, dates: Any = None) -> "Inputs":
        """Describe a model. A grid's ``covariates`` show its text, and its ``dates`` their zone."""
        unwrapped = unwrap(model)
        check_is_fitted(unwrapped.estimator)
        if not hasattr(unwrapped.estimator, "_reference_fit"):
            raise TypeError(f"The model must end in an estimator of sklearn_frk; got {model!r}.")
        if unwrapped.transformers:
            return _inputs_of_pipeline(unwrapped, covariates, dates)
        columns = _fitted_columns(unwrapped)
        names = column_names(unwrapped.estimator._reference_fit)
        return cls(
            unwrapped,
            names,
            columns,
            coordinate_map=AffineMap.identity(len(columns.coordinates)),
            rescalings={name: Rescaling(column) for column, name in enumerate(names)},
            defaults={} if columns.exposure is None else {names[columns.exposure]: _UNIT_EXPOSURE},
        )

    @property
    def fit(self) -> Any:
        """The estimator whose sites and coordinates the model has."""
        return self.unwrapped.estimator._reference_fit

    def numbers(self, X: Array) -> Matrix:
        """Return the estimator's matrix for rows of the inputs, which have codes for labels."""
        if not self.unwrapped.transformers:
            return X
        if not len(X):
            return np.empty((0, self.fit.n_features_in_))
        transformed = self.unwrapped.transform(input_table(self.columns, X))
        return features(locate(transformed, self.fit).X, self.fit)

    def training_values(self, name: Any) -> Array | None:
        """Return an input's values at a sample of the fitted sites, which includes its extremes.

        None if the model holds no rows, or if a Pipeline's steps cannot be undone.
        """
        if name in self.categories:
            codes = level_codes(np.array(self.categories[name], dtype=object))
            return np.asarray(codes[~np.isnan(codes)])
        posterior = self.unwrapped.estimator._posterior_of_all_sites
        if posterior.site_index is None or name not in self.rescalings:
            return None
        X = posterior.site_index.rows.X
        column, offset, slope = self.rescalings[name]
        rescaled = read(X[:, [column]], slice(None))[:, 0]
        used = np.sort(posterior.site_index.order)
        used = used[np.isfinite(rescaled[used])]
        if not len(used):
            return None
        extremes = used[[rescaled[used].argmin(), rescaled[used].argmax()]]
        stride = 1 + len(used) // _SAMPLED_ROWS
        sample = np.append(used[::stride], extremes)
        sites = posterior.design.columns.in_space(read(X[sample], slice(None)))
        once_a_site = np.unique(np.column_stack([sites, rescaled[sample]]), axis=0)[:, -1]
        values = (once_a_site - offset) / slope
        return np.asarray(values.round(4))  # whole numbers are whole again

    def coordinates(self, fitted: Array, purpose: str) -> Array:
        """Return points of the estimator's coordinates in the inputs' units."""
        if self.coordinate_map is None:
            raise ValueError(
                f"{purpose} needs the coordinates in the Pipeline's input units, and its steps do "
                "not change them linearly. Use the last step alone, on transformed rows."
            )
        return self.coordinate_map.inverse(fitted)


def _fitted_columns(unwrapped: Unwrapped) -> Columns:
    """Return the estimator's columns, with the extent of all its training sites."""
    columns: Columns = unwrapped.estimator._reference_fit._posterior.design.columns
    return replace(
        columns, geometry=unwrapped.estimator._posterior_of_all_sites.design.columns.geometry
    )


def _inputs_of_pipeline(unwrapped: Unwrapped, covariates: Any, dates: Any) -> Inputs:
    """Describe a Pipeline's inputs, by what its steps record and by probing them."""
    fitted = _fitted_columns(unwrapped)
    first_step = unwrapped.transformers[0]
    names = pipeline_steps.input_names(unwrapped, covariates, len(fitted.coordinates))
    categories = pipeline_steps.encoded_categories(unwrapped.transformers, names)
    unused = pipeline_steps.dropped_columns(first_step)
    if column_names(unwrapped.estimator._reference_fit)[:2] == COORDINATE_NAMES:
        if "geometry" not in names:
            raise ValueError("To map a Pipeline of geometries, name their column 'geometry'.")
        names = COORDINATE_NAMES + names  # the points are made from these two
        unused.add("geometry")
    levels = _levels(names, categories, labels_of(covariates))

    date_type = probing.date_type_of(fitted, dates)
    layout = _recorded_layout(names, categories, levels)
    row = probing.made_up_row(names, levels)
    probe = probing.accepted_probe(unwrapped, fitted, layout, row, date_type)
    responses = {
        position: probing.response_to(probe, position, name)
        for position, name in enumerate(names)
        if name not in unused and name not in levels
    }
    coordinates = probing.coordinate_inputs(responses, fitted, names)
    coordinate_map = probing.coordinate_map(probe, responses, coordinates, fitted)

    groups = _group_inputs(responses, fitted) - set(coordinates)
    groups.update(names.index(name) for name in levels)
    columns = replace(
        probe.columns,
        coordinates=np.array(coordinates),
        time_kind=probe.columns.time_kind or fitted.time_kind,
        effects=tuple((position, "group") for position in sorted(groups)),
    )
    columns = replace(columns, layout=_probed_layout(columns, responses, fitted, date_type))
    if coordinate_map is None or not coordinate_map.is_identity:
        box = _bounding_box(fitted, coordinate_map, has_time=columns.time_kind is not None)
        columns = replace(columns, geometry=box, crs=None)

    examples = {name: labels[0] for name, labels in levels.items() if labels}
    defaults = {name: examples.get(name, ANY_NUMBER) for name in unused}
    defaults |= _defaults(responses, fitted, names, first_step)
    rescalings = probing.rescalings(probe, responses, names)
    return Inputs(
        unwrapped, names, columns, coordinate_map, rescalings, defaults, examples, categories
    )


def _levels(
    names: list[Any], categories: Mapping[Any, list[Any]], labels: Mapping[Any, list[Any]]
) -> dict[Any, list[Any]]:
    """Return the levels of each input that has any: an encoder's, and then the covariates'."""
    return {
        name: distinct_labels(categories.get(name, ())) + labels.get(name, [])
        for name in names
        if name in categories or name in labels
    }


def _recorded_layout(
    names: list[Any], categories: Mapping[Any, list[Any]], levels: Mapping[Any, list[Any]]
) -> Layout:
    """Return the inputs' types as far as they are known without probing."""
    dtypes = ["int64" if name in categories else "float64" for name in names]
    labels: list[list[Any] | None] = []
    for name in names:
        has_text = any(isinstance(level, str) for level in levels.get(name, ()))
        labels.append(levels[name] if has_text else None)
    return Layout(names if isinstance(names[0], str) else None, dtypes, labels)


def _group_inputs(responses: Mapping[int, Response], fitted: Columns) -> set[int]:
    """Return the positions of the inputs on which any of the estimator's groups depends."""
    return {
        position
        for position, response in responses.items()
        if response.is_moved[fitted.groups].any()
    }


def _probed_layout(
    columns: Columns, responses: Mapping[int, Response], fitted: Columns, date_type: str
) -> Layout:
    """Return the inputs' types, with those of the time and of the estimator's own groups."""
    dtypes = list(columns.layout.dtypes)
    labels = list(columns.layout.labels)
    if columns.time_kind not in (None, time_kinds.NUMBERS):
        dtypes[columns.coordinates[-1]] = date_type
    for group, position in product(fitted.groups, responses.keys() & columns.groups):
        response = responses[position]
        is_passed_through = np.allclose(response.changes[:, group], response.steps)
        if is_passed_through:
            labels[position] = fitted.layout.labels[group]
            dtypes[position] = fitted.layout.dtypes[group]
        elif response.is_moved[group]:
            dtypes[position] = "int64"
    return Layout(columns.layout.names, dtypes, labels)


def _bounding_box(fitted: Columns, coordinate_map: AffineMap | None, has_time: bool) -> Geometry:
    """Return the box round the training region in the inputs' units. Without a map it is NaN."""
    if coordinate_map is None:
        corners = np.full((1, len(fitted.coordinates)), np.nan)
    else:
        corners = coordinate_map.inverse(np.array(list(product(*fitted.geometry.region))))
    lower = corners.min(axis=0)
    upper = corners.max(axis=0)
    if not has_time:
        return Plane(lower, upper)
    return Extended(Plane(lower[:-1], upper[:-1]), ["time"], lower[-1:], upper[-1:], np.ones(1))


def _defaults(
    responses: Mapping[int, Response], fitted: Columns, names: list[Any], first_step: Any
) -> dict[Any, float]:
    """Return values for the probed inputs that a grid need not be given, such as an exposure."""
    are_names_guessed = not pipeline_steps.records_its_columns(first_step)
    defaults = {}
    for position, response in responses.items():
        moved = np.flatnonzero(response.is_moved).tolist()
        if moved == [fitted.exposure]:
            defaults[names[position]] = _UNIT_EXPOSURE
        elif are_names_guessed and not moved:  # the steps make that column themselves
            defaults[names[position]] = ANY_NUMBER
    return defaults
