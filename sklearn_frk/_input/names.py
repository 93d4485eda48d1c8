"""The names by which people and programs call coordinates."""

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

# What the first and the second coordinate are called. The first entry is in degrees.
_AXIS_WORDS = [
    ("longitudes?|long|lon|lng", "latitudes?|lat"),
    ("eastings?", "northings?"),
    ("x", "y"),
    ("east|e", "north|n"),
]
_N_UNMISTAKABLE = 2  # the later words also name the parts of a vector, as in wind_x
_QUALIFIERS = (
    "k?m|met(?:er|re)s|ft|feet|d?dd|deg|degrees?|dec|decimal|"  # units
    r"(?:wgs|nad|etrs|epsg|utm)\d*[ns]?|\d{4,5}|gps|geo|proj|"  # reference systems
    "geometry|coord|coords|coordinate|point|loc|location|pos|position|centroid|site"
)
_DIRECTIONS = "x|e|east", "y|n|north"  # as in "Longitude (°E)"
_TOKEN = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


class Certainty(IntEnum):
    """How surely a name is that of a coordinate."""

    POSSIBLE = 1  # plot_x, but also wind_x
    LIKELY = 2  # haul_lon, but also sin_lon
    SURE = 3  # X_m, Lon_dd


class AxisName(NamedTuple):
    """The reading of a name as that of a coordinate."""

    axis: int  # 0 towards the east, 1 towards the north
    entry: int  # of the table of words
    certainty: Certainty
    stem: str  # the rest of a name that is not sure, which its partner must share

    @property
    def is_in_degrees(self) -> bool:
        return self.entry == 0


class NamedPair(NamedTuple):
    """The positions of two names that belong together."""

    east: int
    north: int
    certainty: Certainty
    is_in_degrees: bool


def axis_name(name: Any) -> AxisName | None:
    """Read a name as a coordinate's, whatever its case, its spaces and a Pipeline's prefix."""
    tokens = [token.lower() for token in _TOKEN.findall(str(name).rpartition("__")[2])]
    readings = []
    for entry, words in enumerate(_AXIS_WORDS):
        for axis, word in enumerate(words):
            is_unmistakable = entry < _N_UNMISTAKABLE
            extras = f"{_QUALIFIERS}|{_DIRECTIONS[axis]}" if is_unmistakable else _QUALIFIERS
            if re.fullmatch(f"(?:{extras}){{,4}}(?:{word})(?:{extras}){{,4}}", "".join(tokens)):
                return AxisName(axis, entry, Certainty.SURE, "")
            others = [token for token in tokens if not re.fullmatch(word, token)]
            if len(others) < len(tokens):
                certainty = Certainty.LIKELY if is_unmistakable else Certainty.POSSIBLE
                stem = [token for token in others if not re.fullmatch(extras, token)]
                readings.append(AxisName(axis, entry, certainty, " ".join(stem)))
    return readings[0] if readings else None


def named_pairs(names: Sequence[Any], positions: Sequence[int]) -> list[NamedPair]:
    """The surest pairs of coordinates among the names at some positions."""
    readings = {position: axis_name(names[position]) for position in positions}
    named = {position: reading for position, reading in readings.items() if reading is not None}
    pairs = [
        NamedPair(east, north, first.certainty, first.is_in_degrees)
        for east, first in named.items()
        if first.axis == 0
        for north, second in named.items()
        if second == first._replace(axis=1)
    ]
    surest = max((pair.certainty for pair in pairs), default=None)
    return [pair for pair in pairs if pair.certainty == surest]
