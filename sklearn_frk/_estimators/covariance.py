"""What a fit has learnt apart from β, as a value that another fit can be given."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._basis.bisquare import Reach
from .._model.model import BANDWIDTHS, Model
from .._model.terms.column_effects import RandomIntercept
from .._model.terms.station_offsets import Stations
from .._model.terms.term import Term
from .._report.attributes import covariance_attributes
from .._saved.migrations import model_from_format_3, with_structures
from .._saved.schema import FORMAT_VERSION, from_records, require_readable, to_records


class FittedCovariance:
    """All that a fit has learnt apart from β. It is an estimator's ``covariance_``.

    Give it as the ``covariance`` of another, which then estimates nothing but β. It cannot be
    changed, and can be pickled on its own. It holds no reading and no station's place, though its
    bounding box and its knots show the region.
    """

    __slots__ = ("_covariates", "_labels", "_model")
    _model: Model
    _labels: tuple[str, ...]  # of the coordinates, if they had names
    _covariates: tuple[Any, ...]  # their names or positions, if δ or a term reads one of them

    def __init__(
        self, model: Model, labels: Sequence[str] = (), covariates: Sequence[Any] = ()
    ) -> None:
        correlation = model.errors.correlation
        has_height = correlation is not None and correlation.height is not None
        reads_covariates = has_height or bool(model.knots.reaches)
        object.__setattr__(self, "_model", _without_places(model))
        object.__setattr__(self, "_labels", tuple(labels))
        object.__setattr__(self, "_covariates", tuple(covariates) if reads_covariates else ())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A fitted covariance cannot be changed. Give a Variogram instead.")

    def __repr__(self) -> str:
        attributes = covariance_attributes(self._model)
        model = self._model
        n_knots = sum(len(level.points) for level in model.knots.resolutions)
        shown: dict[str, Any] = {"n_knots": n_knots}
        if n_knots:
            shown["b"] = list(model.values(BANDWIDTHS).values())
        shown |= {name: attributes[f"{name}_"] for name in _SHOWN if f"{name}_" in attributes}
        parts = (f"{name}={_short(value)}" for name, value in shown.items() if np.size(value))
        return f"FittedCovariance({', '.join(parts)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FittedCovariance) and self._digest() == other._digest()

    def __hash__(self) -> int:
        return hash(self._digest())

    def __deepcopy__(self, memo: dict[int, Any]) -> "FittedCovariance":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "model": to_records(self._model),
            "labels": self._labels,
            "covariates": self._covariates,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state["format_version"]
        require_readable(version)
        saved = state["model"] if version > 3 else model_from_format_3(state["model"])
        saved = saved if version > 4 else with_structures(saved)
        FittedCovariance.__init__(self, from_records(saved), state["labels"], state["covariates"])

    def _digest(self) -> bytes:
        return hashlib.sha256(b"|".join(_leaves(self.__getstate__()))).digest()


def _without_places(model: Model) -> Model:
    """The model without the places of its stations and groups, which each fit finds anew."""
    return model.replace(terms=tuple(map(_term_without_places, model.terms)))


def _term_without_places(term: Term) -> Term:
    if isinstance(term, Stations):
        return replace(term, points=term.points[:0].copy())
    if isinstance(term, RandomIntercept):
        anywhere = Reach.everywhere(len(term.levels))
        return replace(term, centres=anywhere.centres, radii=anywhere.radii)
    return term


_OF_TERMS = "variance", "range", "course_variance", "course_range", "station_variance"
_OF_DELTA = "fine_scale", "fine_scale_variance", "fine_scale_range", "fine_scale_smoothness"
_SHOWN = *_OF_TERMS, *_OF_DELTA, "time_range", "noise_variance", "local_variance", "power"


def _short(value: Any) -> str:
    """The value as text, with four significant digits in any floats."""
    if np.ndim(value):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _leaves(value: Any) -> Iterator[bytes]:
    """The bytes of each array and scalar in a nest of records."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value.tobytes() if isinstance(value, np.ndarray) else str(value).encode()
