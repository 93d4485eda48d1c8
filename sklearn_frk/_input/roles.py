"""Which columns of X are coordinates, and which are covariates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array
from .arguments import column_indices
from .text import examples


class Roles(NamedTuple):
    """The positions of the coordinates, with any time last, and of the covariates."""

    coordinates: Array
    covariates: Array
    further: list[str]  # the last coordinates that have units of their own: "z" and "time"


def split_columns(
    parameters: dict[str, Any],
    time: int | None,
    exposure: int | None,
    names: Sequence[Any],
    effects: dict[int, str],
) -> Roles:
    """Give each column its role. By default, the first two that have none are the coordinates."""
    groups = [column for column, kind in effects.items() if kind == "group"]
    others = [index for index in range(len(names)) if index not in (time, exposure, *groups)]
    coordinates = others[:2]
    if parameters["coords"] is not None:
        coordinates = column_indices("coords", parameters["coords"], list(names))
    is_on_sphere = parameters["metric"] == "great_circle"
    _check_count(coordinates, is_on_sphere, names)
    _refuse_two_roles(coordinates, time, exposure, effects, names)

    further = ["z"] if is_on_sphere and len(coordinates) == 3 else []
    if time is not None:
        coordinates = [*coordinates, time]
        further.append("time")
    covariates = np.setdiff1d(others, coordinates)
    if parameters.get("trend") != "linear":  # a curve or a varying slope needs a line in the mean
        covariates = np.union1d(covariates, np.setdiff1d(list(effects), groups))
    return Roles(np.array(coordinates), covariates.astype(int), further)


def _check_count(coordinates: list[int], is_on_sphere: bool, names: Sequence[Any]) -> None:
    count = len(coordinates)
    if not 1 <= count <= 3 or len(set(coordinates)) < count:
        listed = examples(names[index] for index in coordinates) or "none"
        raise ValueError(f"coords must name one, two or three different columns; got {listed}.")
    if is_on_sphere and count < 2:
        raise ValueError(
            "metric='great_circle' needs two coordinates, longitude and latitude, but coords "
            f"gives {count} feature(s)."
        )


def _refuse_two_roles(
    coordinates: list[int],
    time: int | None,
    exposure: int | None,
    effects: dict[int, str],
    names: Sequence[Any],
) -> None:
    for role, column in {"time": time, "exposure": exposure}.items():
        if column in coordinates:
            raise ValueError(
                f"coords and {role} both name the column {names[column]!r}. Take it out of coords."
            )
    if time is not None and time == exposure:
        raise ValueError(
            f"time and exposure both name the column {names[time]!r}. Give each its own."
        )
    if exposure in effects:
        raise ValueError(f"exposure and effects both name {names[exposure]!r}. Copy that column.")
