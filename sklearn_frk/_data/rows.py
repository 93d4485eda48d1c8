"""Rows of the user's data, read as float64 one chunk at a time."""

import mmap
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._utils.hashing import powers, row_hashes, scrambled
from .._utils.typing import Array, Matrix
from .._utils.workers import slices

CHUNK_ROWS = 2**16
_CHUNK_VALUES = 2**19


def chunks_of(n_rows: int, n_columns: int) -> list[slice]:
    """Slices of rows that hold at most about 2¹⁹ values each."""
    return slices(n_rows, min(CHUNK_ROWS, 1 + _CHUNK_VALUES // n_columns))


def read(X: Matrix, index: slice | Array) -> Array:
    """Return some rows of a dense, sparse or memory-mapped matrix as a float64 array."""
    if sparse.issparse(X):
        part = X[index].toarray()
    elif isinstance(index, slice) or not X.flags.c_contiguous:
        part = X[index]
    else:
        part = X.take(index, axis=0)  # faster, but it would copy any other layout whole
    return np.asarray(part, dtype=float)


def is_read_only_map(values: Matrix) -> bool:
    """Whether an array is a view of a file that was mapped for reading only."""
    owner = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, mmap.mmap) and memoryview(owner).readonly


def _is_one_number(values: Matrix) -> bool:
    """Whether an array is one number, broadcast to all the rows."""
    return not sparse.issparse(values) and values.strides == (0,)


def _owned(values: Matrix) -> Matrix:
    """A copy of an array, or the array itself if it is a read-only memory map."""
    if _is_one_number(values):
        return np.broadcast_to(values[0], values.shape)
    return values if is_read_only_map(values) else values.copy()


@dataclass(frozen=True)
class Rows:
    """Rows to fit or to predict. X and y keep the user's types until a chunk is taken."""

    X: Matrix
    y: Array  # one column for each field; none in rows to predict
    weight: Array  # 1 / v_ε, where v_ε is the relative variance of the row's noise
    v_fine: Array  # v_δ, the relative variance of δ; in rows to predict, NaN asks for the usual one
    learnt: Array | None = None  # the prediction of the learner, if there is one
    shapes: Array | None = None  # each row's training shape, 0 being a point; None without any
    censoring: Array | None = None  # −1 where the reading is below y, +1 above it, and 0 at it

    @classmethod
    def to_predict(cls, X: Matrix) -> "Rows":
        """Rows without readings, of weight 1 and the usual v_δ."""
        count = X.shape[0]
        weight = np.broadcast_to(1.0, count)
        v_fine = np.broadcast_to(np.nan, count)
        return cls(X, np.empty((count, 0)), weight, v_fine)

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """Concatenate dense rows."""
        names = parts[0].fields
        return cls(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        )

    def __len__(self) -> int:
        return len(self.y)

    @property
    def fields(self) -> dict[str, Matrix]:
        """The arrays that these rows have, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def take(self, index: slice | Array) -> "Rows":
        """Return the indexed rows, dense and in float64."""
        taken = {name: read(part, index) for name, part in self.fields.items() if name != "shapes"}
        return Rows(**taken, shapes=None if self.shapes is None else self.shapes[index])

    def weighted(self, run: slice, left_out: Array) -> "Rows":
        """A run of the rows, less those of weight zero and those at the positions ``left_out``."""
        rows = self.take(run)
        is_kept = rows.weight > 0
        is_kept[left_out[(left_out >= run.start) & (left_out < run.stop)] - run.start] = False
        return rows if is_kept.all() else rows.take(np.flatnonzero(is_kept))

    def owned(self) -> "Rows":
        """A copy that shares no array with the caller, except for read-only memory maps."""
        return Rows(**{name: _owned(values) for name, values in self.fields.items()})

    @property
    def owned_bytes(self) -> int:
        """The memory that ``owned`` allocates."""
        arrays = [part.data if sparse.issparse(part) else part for part in self.fields.values()]
        return sum(
            part.nbytes for part in arrays if not (_is_one_number(part) or is_read_only_map(part))
        )

    def overwritten(self, positions: Array, source: int, exposure: int | None) -> "Rows":
        """A copy in which the rows at ``positions`` repeat the row ``source``.

        They keep their own weights, and their own values in the column ``exposure`` of X.
        """
        index = np.arange(len(self))
        index[positions] = source
        rows = Rows(**{name: values[index] for name, values in self.fields.items()})
        if exposure is not None:
            rows = replace(rows, X=read(rows.X, slice(None)))
            rows.X[positions, exposure] = read(self.X, positions)[:, exposure]
        return replace(rows, weight=self.weight)

    def fingerprints(self) -> Array:
        """A hash of each dense row, apart from its weight, its v_δ and any learner's prediction."""
        return _hashes(self.X, self.shapes, self.censoring, self.y)

    def checksums(self) -> Array:
        """A 16-bit hash of each dense row, including its weight and v_δ."""
        hashes = _hashes(self.X, self.learnt, self.shapes, self.y, self.weight, self.v_fine)
        return np.asarray(hashes >> np.uint64(48), np.uint16)


def row_identities(X: Array) -> Array:
    """Hash each row of floats, so that equal rows can be looked up."""
    words = np.ascontiguousarray(X + 0.0).view(np.uint64)  # adding zero turns −0.0 into 0.0
    return row_hashes(scrambled(words, powers(3)))


def _hashes(*columns: Array | None) -> Array:
    """A 64-bit hash of each row of these columns, skipping those that are None."""
    words = np.column_stack([part for part in columns if part is not None]).view(np.uint64)
    return row_hashes(words ^ (words >> np.uint64(32)))
