"""Rows of the user's data, read as float64 one chunk at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._utils.hashing import powers, row_hashes, scrambled
from .._utils.typing import Array, Matrix
from .._utils.workers import slices

CHUNK_ROWS = 2**16


def chunks_of(n_rows: int, n_columns: int) -> list[slice]:
    """Runs of rows that are small when dense, however many the columns."""
    return slices(n_rows, min(CHUNK_ROWS, 1 + 2**19 // n_columns))


def read(X: Matrix, index: slice | Array) -> Array:
    """Some rows of an array of any numeric type, sparse or memory-mapped."""
    if sparse.issparse(X):
        part = X[index].toarray()
    elif isinstance(index, slice) or not X.flags.c_contiguous:
        part = X[index]
    else:
        part = X.take(index, axis=0)  # faster, but it would copy any other layout whole
    return np.asarray(part, dtype=float)


@dataclass(frozen=True)
class Rows:
    """The arguments of ``fit``, in their own types."""

    X: Matrix
    y: Array  # one column for each field
    weight: Array  # 1 / v_ε
    v_fine: Array  # v_δ

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """Put dense rows end to end."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: slice | Array) -> "Rows":
        """Some of the rows, dense and in float64."""
        return Rows(*(read(part, index) for part in (self.X, self.y, self.weight, self.v_fine)))

    def weighted(self, run: slice, left_out: Array) -> "Rows":
        """Read a run of the rows, less those of weight zero and those at some positions."""
        rows = self.take(run)
        is_kept = rows.weight > 0
        is_kept[left_out[(left_out >= run.start) & (left_out < run.stop)] - run.start] = False
        return rows if is_kept.all() else rows.take(np.flatnonzero(is_kept))

    def fingerprints(self) -> Array:
        """Hash X and y in each of these dense rows."""
        return _hashes(self.X, self.y)

    def checksums(self) -> Array:
        """Hash every value in each of these dense rows into sixteen bits."""
        hashes = _hashes(self.X, self.y, self.weight, self.v_fine)
        return np.asarray(hashes >> np.uint64(48), np.uint16)


def row_identities(X: Array) -> Array:
    """Hash each row of floats, so that equal rows can be looked up."""
    return row_hashes(scrambled(np.ascontiguousarray(X + 0.0).view(np.uint64), powers(3)))


def _hashes(*columns: Array) -> Array:
    words = np.column_stack(columns).view(np.uint64)
    return row_hashes(words ^ (words >> np.uint64(32)))
