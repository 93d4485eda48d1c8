"""A multifrontal Cholesky factor, with its selected inverse."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._utils.typing import Array, Sparse
from .dense import lower_factor
from .dissection import Dissection, Front
from .matrices import entries
from .products import sandwich_diagonal


class SparseCholesky:
    """A = LL' in the order of a dissection. Vectors come and go in the original order.

    Each panel holds the inverse of L's diagonal block above the block below it, so that all
    later work is matrix products.
    """

    def __init__(self, matrix: Sparse, dissection: Dissection) -> None:
        self._dissection = dissection
        self._panels = np.zeros(dissection.size)
        rows, columns, values = entries(matrix)
        lower = rows >= columns
        self._panels[dissection.locate(rows[lower], columns[lower])] = values[lower]

        pivots = np.empty(len(dissection.order))
        updates: dict[int, Array] = {}
        for front in dissection.fronts:
            # Only lower triangles are meaningful in the frontal matrices and their updates.
            width, panel = front.width, self._panel(front)
            frontal = np.zeros((front.height, front.height))
            frontal[:, :width] = panel
            for child in front.children:
                places = (child.slots[:, None] * front.height + child.slots).ravel()
                np.add.at(frontal.ravel(), places, updates.pop(child.own.start).ravel())
            diagonal = lower_factor(frontal[:width, :width])
            pivots[front.own] = diagonal.diagonal()
            panel[:width] = lapack.dtrtri(diagonal, lower=True, overwrite_c=True)[0]
            below = np.matmul(frontal[width:, :width], panel[:width].T, out=panel[width:])
            update = below @ below.T
            updates[front.own.start] = np.subtract(frontal[width:, width:], update, out=update)
        self.log_determinant = 2 * float(np.log(pivots).sum())

    def solve(self, right: Array) -> Array:
        """A⁻¹ right."""
        work = right[self._dissection.order].astype(float, copy=False)
        for front in self._dissection.fronts:
            panel = self._panel(front)
            work[front.own] = own = panel[: front.width] @ work[front.own]
            work[front.boundary] -= panel[front.width :] @ own
        return self._back_substitute(work)

    def colour(self, white: Array) -> Array:
        """Turn columns of unit covariance into columns of covariance A⁻¹."""
        return self._back_substitute(white[self._dissection.order])

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Entries of A⁻¹ that lie in the dissected pattern."""
        return self._selected_inverse.take(self._dissection.locate(rows, columns))

    def trace_terms(self, matrix: Sparse) -> Array:
        """The diagonal of ``matrix`` A⁻¹, for a matrix within the dissected pattern."""
        rows, columns, values = entries(matrix)
        return np.bincount(rows, values * self.inverse_at(rows, columns), matrix.shape[0])

    def forget_inverse(self) -> None:
        """Free the memory that entries of the inverse took."""
        vars(self).pop("_selected_inverse", None)

    def quadratic_forms(self, rows: Sparse) -> Array:
        """s'A⁻¹s for each row s whose non-zeros are all linked to one another in the pattern.

        Such a row lies wholly within the front that eliminates its first unknown.
        """
        forms = np.zeros(rows.shape[0])
        filled = np.flatnonzero(np.diff(rows.indptr))
        if not len(filled):
            return forms
        first = np.minimum.reduceat(self._dissection.rank[rows.indices], rows.indptr[filled])
        by_first = first.argsort()
        filled, first = filled[by_first], first[by_first]
        rows = rows[filled]
        unknowns = self._dissection.rank[rows.indices]
        for front, inverse in self._inverse_fronts(first):
            start, stop = first.searchsorted((front.own.start, front.own.stop))
            if start < stop:
                pointers = rows.indptr[start : stop + 1]
                run = slice(pointers[0], pointers[-1])
                local = (rows.data[run], front.rows_of(unknowns[run]), pointers - pointers[0])
                block = sparse.csr_array(local, shape=(stop - start, front.height))
                forms[filled[start:stop]] = sandwich_diagonal(block, inverse)
        return forms

    def _panel(self, front: Front) -> Array:
        return self._panels[front.panel].reshape(-1, front.width)

    def _back_substitute(self, work: Array) -> Array:
        for front in reversed(self._dissection.fronts):
            panel = self._panel(front)
            own = work[front.own] - panel[front.width :].T @ work.take(front.boundary, axis=0)
            work[front.own] = panel[: front.width].T @ own
        solution: Array = work[self._dissection.rank]
        return solution

    @cached_property
    def _selected_inverse(self) -> Array:
        panels = np.empty(self._dissection.size)
        for front, inverse in self._inverse_fronts(np.arange(len(self._dissection.order))):
            panels[front.panel].reshape(-1, front.width)[:] = inverse[:, : front.width]
        return panels

    def _inverse_fronts(self, wanted: Array) -> Iterator[tuple[Front, Array]]:
        """A⁻¹ on each front that holds one of the sorted unknowns ``wanted``, or is above one.

        This is Takahashi's recursion, from the roots down.
        """
        fronts = self._dissection.fronts
        starts = np.array([front.own.start for front in fronts] + [fronts[-1].own.stop])
        needed = set(starts[:-1][np.diff(wanted.searchsorted(starts)) > 0].tolist())
        for front in fronts:
            if any(child.own.start in needed for child in front.children):
                needed.add(front.own.start)

        inherited: dict[int, Array] = {}
        for front in reversed(fronts):
            if front.own.start not in needed:
                continue
            width, panel = front.width, self._panel(front)
            outer = inherited.pop(front.own.start, np.zeros((0, 0)))
            regression = -(panel[width:] @ panel[:width])
            inverse = np.empty((front.height, front.height))
            inverse[width:, width:] = outer
            inverse[width:, :width] = cross = outer @ regression
            inverse[:width, width:] = cross.T
            inverse[:width, :width] = panel[:width].T @ panel[:width] + regression.T @ cross
            for child in front.children:
                if child.own.start in needed:
                    inherited[child.own.start] = inverse.take(child.slots, 0).take(child.slots, 1)
            yield front, inverse
