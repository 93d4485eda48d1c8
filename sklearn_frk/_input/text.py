"""Columns of text, which may hold the labels of a group, or numbers, or a mistake."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

_DIGITS = r"(\d+|\d{1,3}([ ,.'’\u00a0\u202f]\d{3})+)"  # perhaps in thousands
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_WRITTEN_NUMBER = re.compile(
    rf"[-+−–($€£]* ?({_DIGITS}([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)? ?[-)%°$€£]?"
    rf"|[-+−]?{_DIGITS}[.,]\d+ ?[^\W\d][\w/²³%]*|[-+−]?\d+([.,]\d+)?°.+"  # with a unit
)
_WITH_UNIT = re.compile(r"[-+−]?\d+ ?[^\W\d][^\d]*")  # or a label, such as "10 cm" or "2a"
_CODE = re.compile(r"[A-Z\d]*\d[A-Z\d]*")
_BOUNDS = "<>≤≥=~ "


def holds_labels(name: Any, counts: Counter[Any]) -> bool:
    """Whether a column of text is a group, and not numbers. Refuse one that could be either."""
    cells = sorted({str(cell).strip() for cell in counts} - {""})
    are_repeated = 2 * len(cells) <= counts.total()
    # Stray spaces make a file's reader take numbers for text.
    has_spaces = any(str(cell) != str(cell).strip() for cell in counts)
    if not _are_mostly_numbers(cells, are_repeated) or (_are_codes(cells) and not has_spaces):
        _refuse_twins(name, counts)
        return True
    remedy = f"If it is a group, give it a categorical dtype, or effects={{{name!r}: 'group'}}."
    others = [cell for cell in cells if not _PLAIN_NUMBER.fullmatch(cell)]
    if others:
        raise ValueError(
            f"The column {name!r} of X has numbers, but {examples(others)} cannot be read as "
            "such. Correct or drop those cells and convert it with pandas.to_numeric, or read the "
            f"file with na_values, decimal or thousands. {remedy}"
        )
    are_whole = all(cell.lstrip("+-").isdigit() for cell in cells)
    if are_whole and are_repeated and not has_spaces:
        return True
    if not are_whole and not are_repeated:
        return False
    raise ValueError(
        f"The column {name!r} of X holds numbers as text, such as {examples(cells)}. If they are "
        f"amounts, convert them with pandas.to_numeric. {remedy}"
    )


def spelling_key(label: Any) -> str:
    """Return a label's normal form: text without case, spaces or a number's leading zeros."""
    text = f"{label:.17g}" if isinstance(label, float) else str(label)
    text = unicodedata.normalize("NFKC", text).casefold()
    text = "".join(char for char in text if char.isprintable() and not char.isspace())
    return re.sub(r"^0+(?=\d+$)", "", text)


def examples(values: Iterable[Any], most: int = 4) -> str:
    """The first few values, for a message."""
    values = list(values)
    shown = ", ".join(repr(value)[:40] for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def _are_mostly_numbers(cells: list[str], are_repeated: bool) -> bool:
    """Whether half of the distinct cells are written as numbers, some of them perhaps as bounds."""

    def is_number(cell: str) -> bool:
        has_unit = not are_repeated and _WITH_UNIT.fullmatch(cell)
        return bool(has_unit or _WRITTEN_NUMBER.fullmatch(cell))

    count = sum(is_number(cell.lstrip(_BOUNDS)) for cell in cells)
    return 2 * count >= len(cells) and any(map(is_number, cells))


def _are_codes(cells: list[str]) -> bool:
    """Whether cells are written as postcodes are: all of one width, or padded with zeros."""
    if all(map(_CODE.fullmatch, cells)) and len(set(map(len, cells))) == 1:
        return True
    is_padded = any(re.fullmatch(r"0\d\d+", cell) for cell in cells)
    return is_padded and all(map(str.isalnum, cells))


def _refuse_twins(name: Any, labels: Iterable[Any]) -> None:
    """Refuse two labels that differ only in case, spaces or type."""
    spellings: dict[str, Any] = {}
    for label in sorted(labels, key=repr):
        twin = spellings.setdefault(spelling_key(label), label)
        if twin != label:
            raise ValueError(
                f"The column {name!r} of X has the labels {twin!r} and {label!r}, which differ in "
                "case, spaces or type alone. Spell them alike, as str.strip does. If they "
                f"are two levels, give it a categorical dtype, or effects={{{name!r}: 'group'}}."
            )
