"""The names by which people and programs call coordinates."""

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

# What the first and the second coordinate are called. The first entry is in degrees.
_AXIS_WORDS = [
    ("longitudes?|longitud|long|lon|lng", "latitudes?|latitud|lat"),
    ("eastings?|rechtswert", "northings?|hochwert"),
    ("x", "y"),
    ("east|e", "north|n"),
]
_N_UNMISTAKABLE = 2  # the later words also name the parts of a vector, as in wind_x
_LENGTHS = "k?m|met(?:er|re)s|ft|feet"
_QUALIFIERS = (
    f"{_LENGTHS}|d?dd|deg|degrees?|dec|decimal|"
    r"(?:wgs|nad|etrs|epsg|utm|lv)\d*[ns]?|\d{4,5}|gps|geo|proj|"  # reference systems
    "geometry|coord|coords|coordinate|point|loc|location|pos|position|centroid|site"
)
_DIRECTIONS = "east|west|north|south|[xyewns]"  # as in "Longitude (°W)"
_DERIVED = re.compile(r"sin|cos|abs|sq|squared|\d|err|error|sd|std|d|delta|diff|r")  # r: rotated
_TOKEN = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


class Certainty(IntEnum):
    """How surely a name is that of a coordinate."""

    POSSIBLE = 1  # plot_x, but also wind_x or sin_lon
    LIKELY = 2  # haul_lon, if there is a haul_lat
    SURE = 3  # X_m, Lon_dd


class AxisName(NamedTuple):
    """The reading of a name as that of a coordinate. Partners differ only in their axis."""

    axis: int  # 0 towards the east, 1 towards the north
    entry: int  # of the table of words
    certainty: Certainty
    stem: str  # the rest of a name that is not sure
    is_in_degrees: bool


class NamedPair(NamedTuple):
    """The positions of two names that belong together."""

    east: int
    north: int
    is_doubtful: bool
    is_in_degrees: bool


def axis_name(name: Any) -> AxisName | None:
    """Read a name as a coordinate's, whatever its case, its spaces and a Pipeline's prefix."""
    _, _, unprefixed = str(name).rpartition("__")
    tokens = [token.lower() for token in _TOKEN.findall(unprefixed)]
    has_length = any(re.fullmatch(_LENGTHS, token) for token in tokens)
    readings = []
    for entry, words in enumerate(_AXIS_WORDS):
        for axis, word in enumerate(words):
            found = _match(tokens, word, is_unmistakable=entry < _N_UNMISTAKABLE)
            if found is not None:
                certainty, stem = found
                is_in_degrees = entry == 0 and certainty > Certainty.POSSIBLE and not has_length
                readings.append(AxisName(axis, entry, certainty, stem, is_in_degrees))
    return max(readings, key=lambda reading: reading.certainty, default=None)


def named_pairs(names: Sequence[Any], positions: Sequence[int]) -> list[NamedPair]:
    """The pairs of coordinates among the names at some positions."""
    readings = {position: axis_name(names[position]) for position in positions}
    named = {position: reading for position, reading in readings.items() if reading is not None}
    return [
        NamedPair(east, north, first.certainty == Certainty.POSSIBLE, first.is_in_degrees)
        for east, first in named.items()
        if first.axis == 0
        for north, second in named.items()
        if second == first._replace(axis=1)
    ]


def _match(tokens: list[str], word: str, is_unmistakable: bool) -> tuple[Certainty, str] | None:
    """How surely some tokens name an axis by this word, and their stem; None if they lack it."""
    extras = f"{_QUALIFIERS}|{_DIRECTIONS}" if is_unmistakable else _QUALIFIERS
    if re.fullmatch(f"(?:{extras}){{,4}}(?:{word})(?:{extras}){{,4}}", "".join(tokens)):
        return Certainty.SURE, ""
    pattern = word if is_unmistakable else rf"\b(?:{word})\b"  # as in INTPTLON
    rest, n_found = re.subn(pattern, " ", " ".join(tokens), count=1)
    if not n_found:
        return None
    stem = [token for token in rest.split() if not re.fullmatch(extras, token)]
    is_likely = is_unmistakable and not any(map(_DERIVED.fullmatch, stem))
    return Certainty.LIKELY if is_likely else Certainty.POSSIBLE, " ".join(stem)
