"""The argument ``effects``: which columns are groups, smooth effects or varying slopes."""

from collections.abc import Mapping
from typing import Any

from .._model.terms.column_effects import ColumnEffect, SetIntercept
from . import dask
from .arguments import check_option, column_index, column_indices
from .frames import names_of
from .labels import label_columns

KINDS = ("linear", "group", "smooth", "varying")


def read_effects(X: Any, parameters: dict[str, Any]) -> tuple[dict[int, str], dict[int, str]]:
    """The kind of each column that is not linear, and the kinds that the user has named."""
    given = parameters["effects"]
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(
            "effects must be None or a dict from columns to kinds, such as {'vessel': 'group', "
            f"'depth': 'smooth'}}; got {given!r}."
        )
    learnt = _of_covariance(parameters["covariance"])
    if not (given or learnt or hasattr(X, "columns")):
        return {}, {}
    names = names_of(dask.header(X) if dask.is_collection(X) else X)
    named: dict[int, str] = {}
    for column, kind in (given or {}).items():
        check_option(f"effects[{column!r}]", kind, KINDS)
        if named.setdefault(column_index("effects", column, names), kind) != kind:
            raise ValueError(f"effects gives the column {column!r} two kinds. Choose one.")
    settled = set(named)
    if parameters["coords"] is not None:
        settled.update(column_indices("coords", parameters["coords"], names))
    for role in ("time", "exposure"):
        if parameters.get(role) is not None:
            settled.add(column_index(role, parameters[role], names))
    labelled = label_columns(X, settled)
    if given is None and learnt:
        named = {i: kind for i, kind in learnt.items() if i not in labelled and i < len(names)}
    kinds = dict.fromkeys(labelled, "group") | named
    kinds = {index: kinds[index] for index in sorted(kinds) if kinds[index] != "linear"}
    if learnt is not None and kinds != learnt:
        raise ValueError(
            f"The covariance was learnt with the effects {learnt}, by the columns' positions, but "
            f"this fit has {kinds}. Give it the same columns in the same order."
        )
    return kinds, named


def _of_covariance(covariance: Any) -> dict[int, str] | None:
    if (model := getattr(covariance, "_model", None)) is None:
        return None
    return {
        term.column: term.kind
        for term in model.terms
        if isinstance(term, ColumnEffect) and not isinstance(term, SetIntercept)
    }
