"""A multifrontal Cholesky factor, with its selected inverse."""

import threading
from functools import partial

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Sparse
from .._utils.workers import SERIAL, Workers, slices
from . import fronts
from .dissection import Dissection
from .matrices import entries
from .products import quadratic_forms

_SOLVE_FLOATS = 2**22
_INVERTING = threading.Lock()  # threads that predict would each work out the same inverse


class SparseCholesky:
    """A = LL' in the order of a dissection. Vectors come and go in the original order."""

    def __init__(self, matrix: Sparse, dissection: Dissection, workers: Workers = SERIAL) -> None:
        self._dissection, self._workers = dissection, Workers(workers.count)
        self._schedule = stages, offsets, size = dissection.schedule(workers.count)
        self._inverse: Sparse | None = None
        self._panels, squares = np.zeros(dissection.size), np.empty(size)
        scatter = partial(dissection.scatter, matrix.tocsr(), self._panels)
        list(self._workers.map(scatter, self._shares(matrix.shape[0]), "assembly"))

        def eliminate(run: tuple[int, int]) -> bool:
            return fronts.eliminate(dissection.fronts, *run, self._panels, squares, offsets)

        for stage in stages:
            if not all(list(self._workers.map(eliminate, stage, "factor"))):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.log_determinant = -2 * float(np.log(self._panels[dissection.diagonal]).sum())

    def solve(self, right: Array) -> Array:
        """Give A⁻¹ right."""
        return self._substituted(right, True, False)

    def colour(self, white: Array) -> Array:
        """Turn columns of unit covariance into columns of covariance A⁻¹."""
        return self._substituted(white, False)

    @property
    def inverse(self) -> Sparse:
        """A⁻¹ on the dissected pattern."""
        if (inverse := self._inverse) is None:
            with _INVERTING:
                inverse = self._inverse = (
                    self._inverted() if self._inverse is None else self._inverse
                )
        return inverse

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Entries of A⁻¹ that lie in the dissected pattern."""
        return np.asarray(self.inverse.data.take(self._dissection.locate(rows, columns)))

    def trace_terms(self, matrix: Sparse) -> Array:
        """The diagonal of ``matrix`` A⁻¹, for a matrix within the dissected pattern."""
        rows, columns, values = entries(matrix)
        return np.bincount(rows, values * self.inverse_at(rows, columns), matrix.shape[0])

    def forget_inverse(self) -> None:
        """Free the memory that entries of the inverse took."""
        self._inverse = None

    def quadratic_forms(self, rows: Sparse) -> Array:
        """s'A⁻¹s for each row s. One that the pattern does not link throughout needs a solve."""
        forms = np.full(rows.shape[0], np.nan)
        longest = np.diff(self._dissection.pattern.indptr).max()
        is_short = np.diff(rows.indptr) <= longest
        if is_short.any():
            short = rows if is_short.all() else rows[np.flatnonzero(is_short)]
            forms[is_short] = quadratic_forms(short, self.inverse, np.nan)
        unlinked = np.flatnonzero(np.isnan(forms))
        for run in slices(len(unlinked), 1 + _SOLVE_FLOATS // rows.shape[1]):
            right = rows[unlinked[run]].T.toarray(order="C")
            forms[unlinked[run]] = np.square(self._substituted(right, True)).sum(axis=0)
        return forms

    def _shares(self, length: int) -> list[slice]:
        """A run for each thread, if the factor is large enough for threads."""
        return slices(length, 1 + length // len(self._schedule.stages[0]))

    def _substituted(self, right: Array, *directions: bool) -> Array:
        dissection = self._dissection
        values = np.ascontiguousarray(right[dissection.order], float).reshape(len(right), -1)
        scratch = np.empty((dissection.longest_boundary, values.shape[1]))
        for upwards in directions if values.size else ():
            fronts.substitute(dissection.fronts, self._panels, values, scratch, upwards)
        return np.asarray(values.take(dissection.rank, axis=0).reshape(right.shape))

    def _inverted(self) -> Sparse:
        (stages, offsets, size), dissection = self._schedule, self._dissection
        panels, squares, pattern = np.empty(dissection.size), np.empty(size), dissection.pattern
        values = np.empty(pattern.nnz)

        def invert(run: tuple[int, int]) -> None:
            starts = dissection.fronts.panels[run[0] : run[1] + 1]
            panels[starts[0] : starts[-1]] = self._panels[starts[0] : starts[-1]]
            scratch = np.empty(np.diff(starts).max())
            fronts.invert(dissection.fronts, *run, panels, squares, offsets, scratch)

        def gather(run: slice) -> None:
            panels.take(pattern.data[run], out=values[run], mode="clip")  # this mode is unbuffered

        for stage in reversed(stages):
            list(self._workers.map(invert, stage, "inverse"))
        list(self._workers.map(gather, self._shares(len(values)), "inverse"))
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
