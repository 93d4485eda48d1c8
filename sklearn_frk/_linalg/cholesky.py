"""Cholesky factors A = LL': a dense one, and a sparse multifrontal one with the same methods.

The sparse factor works front by front (see ``Fronts``), and LAPACK does the dense blocks. A panel
is stored by rows, and only lower triangles count. Fortran sees the transpose: an upper triangle,
and beside it a column for each unknown of the boundary. A factor's panel holds the inverse of L's
diagonal block above L's block below it, so that all later work is products.

In the compiled loops, a front has w unknowns of its own and b in its boundary, and a solve has k
right-hand sides.
"""

import threading
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._utils.compiled import compiled, inner
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import SERIAL, Workers, slices
from .dissection import Dissection, Fronts
from .lapack import LEFT, PLAIN, RIGHT, TRANSPOSED, UPPER, call
from .matrices import entries
from .products import dense_quadratic_forms, quadratic_forms

_SOLVE_FLOATS = 2**22  # in the right-hand sides of one solve
_INVERSE_LOCK = threading.Lock()  # or each predicting thread would compute the same inverse


class DenseCholesky:
    """A = LL' for a positive definite A, which may be empty. Only its lower triangle is read."""

    def __init__(self, matrix: Array) -> None:
        self._lower: Array = matrix
        self._inverse: Array | None = None
        if matrix.size:
            self._lower, failed = lapack.dpotrf(matrix, lower=True)
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, right: Array, tolerance: float = 0.0) -> Array:
        """Return A⁻¹ right. An iterative factor may stop at this relative error."""
        return lapack.dpotrs(self._lower, right, lower=True)[0] if right.size else right

    def colour(self, white: Array) -> Array:
        """Return L'⁻¹ white, whose columns have covariance A⁻¹ if those of white have I."""
        return lapack.dtrtrs(self._lower, white, lower=True, trans=1)[0] if white.size else white

    @property
    def inverse(self) -> Array:
        """The matrix A⁻¹, which is kept until ``forget_inverse`` is called."""
        inverse = self._inverse  # read once, since another thread may forget it
        if inverse is None:
            inverse = self._inverted()
            self._inverse = inverse
        return inverse

    def _inverted(self) -> Array:
        if not self._lower.size:
            return self._lower
        triangle = lapack.dpotri(self._lower, lower=True)[0]
        inverse: Array = np.add(triangle, triangle.T, order="C")
        np.fill_diagonal(inverse, triangle.diagonal())
        return inverse

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Return the entries of A⁻¹ at these pairs of row and column."""
        return self.inverse[rows, columns]

    def trace_terms(self, matrix: Matrix) -> Array:
        """Return the diagonal of ``matrix`` A⁻¹."""
        terms: Array = (matrix * self.inverse).sum(axis=1)
        return terms

    def forget_inverse(self) -> None:
        """Free the cached inverse."""
        self._inverse = None

    def quadratic_forms(self, rows: Sparse) -> Array:
        """Return s'A⁻¹s for each row s."""
        return dense_quadratic_forms(rows, self.inverse)


class SparseCholesky:
    """A = LL' in the order of a dissection. Arguments and results are in the original order.

    ``inverse``, ``inverse_at`` and ``trace_terms`` cover only the entries in the dissected pattern.
    """

    def __init__(self, matrix: Sparse, dissection: Dissection, workers: Workers = SERIAL) -> None:
        self._dissection = dissection
        self._workers = Workers(workers.count)
        self._schedule = dissection.schedule(workers.count)
        self._inverse: Sparse | None = None
        self._panels = np.zeros(dissection.size)
        stages, offsets, size = self._schedule
        squares = np.empty(size)
        scatter = partial(dissection.scatter, matrix.tocsr(), self._panels)
        list(self._workers.map(scatter, self._parallel_slices(matrix.shape[0]), "assembly"))

        def eliminate(run: tuple[int, int]) -> bool:
            return _eliminate(dissection.fronts, *run, self._panels, squares, offsets)

        for stage in stages:
            if not all(list(self._workers.map(eliminate, stage, "factor"))):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.log_determinant = -2 * float(np.log(self._panels[dissection.diagonal]).sum())

    def solve(self, right: Array, tolerance: float = 0.0) -> Array:
        return self._triangular_solves(right, forward=True, backward=True)

    def colour(self, white: Array) -> Array:
        return self._triangular_solves(white, forward=False, backward=True)

    @property
    def inverse(self) -> Sparse:
        inverse = self._inverse  # read once, since another thread may forget it
        if inverse is not None:
            return inverse
        with _INVERSE_LOCK:
            inverse = self._inverse
            if inverse is None:
                inverse = self._inverted()
                self._inverse = inverse
        return inverse

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self.inverse.data.take(self._dissection.locate(rows, columns)))

    def trace_terms(self, matrix: Sparse) -> Array:
        rows, columns, values = entries(matrix)
        return np.bincount(rows, values * self.inverse_at(rows, columns), matrix.shape[0])

    def forget_inverse(self) -> None:
        self._inverse = None

    def quadratic_forms(self, rows: Sparse) -> Array:
        """Return s'A⁻¹s for each row s, by a solve if it needs entries outside the pattern."""
        forms = np.full(rows.shape[0], np.nan)
        longest = np.diff(self._dissection.pattern.indptr).max()
        is_short = np.diff(rows.indptr) <= longest
        if is_short.any():
            short = rows if is_short.all() else rows[np.flatnonzero(is_short)]
            forms[is_short] = quadratic_forms(short, self.inverse, np.nan)
        unlinked = np.flatnonzero(np.isnan(forms))
        if len(unlinked):
            forms[unlinked] = self._solved_forms(rows[unlinked])
        return forms

    def _solved_forms(self, rows: Sparse) -> Array:
        """Return s'A⁻¹s by a solve for each row, or for each column that they use if fewer."""
        order = rows.shape[1]
        at_once = 1 + _SOLVE_FLOATS // order
        used = np.flatnonzero(np.bincount(rows.indices, minlength=order))
        if 2 * len(used) >= rows.shape[0]:
            forms = np.empty(rows.shape[0])
            for run in slices(len(forms), at_once):
                right = rows[run].T.toarray(order="C")
                whitened = self._triangular_solves(right, forward=True, backward=False)
                forms[run] = np.square(whitened).sum(axis=0)
            return forms
        if len(used) ** 2 > 4 * _SOLVE_FLOATS:
            half = rows.shape[0] // 2
            return np.append(self._solved_forms(rows[:half]), self._solved_forms(rows[half:]))
        block = np.empty((len(used), len(used)))
        identity = sparse.eye_array(order, format="csr")
        for run in slices(len(used), at_once):
            block[:, run] = self.solve(identity[used[run]].T.toarray(order="C"))[used]
        return dense_quadratic_forms(rows[:, used], block)

    def _parallel_slices(self, length: int) -> list[slice]:
        """Cut ``range(length)`` into one slice for each subtree that is worked in parallel."""
        return slices(length, 1 + length // len(self._schedule.stages[0]))

    def _triangular_solves(self, right: Array, *, forward: bool, backward: bool) -> Array:
        """Return ``right`` multiplied by L⁻¹ if ``forward``, and then by L'⁻¹ if ``backward``."""
        dissection = self._dissection
        values = np.ascontiguousarray(right[dissection.order], float).reshape(len(right), -1)
        scratch = np.empty((dissection.longest_boundary, values.shape[1]))
        if forward and values.size:
            _substitute(dissection.fronts, self._panels, values, scratch, upwards=True)
        if backward and values.size:
            _substitute(dissection.fronts, self._panels, values, scratch, upwards=False)
        return np.asarray(values.take(dissection.rank, axis=0).reshape(right.shape))

    def _inverted(self) -> Sparse:
        """Return the entries of A⁻¹ in the dissected pattern: the selected inverse."""
        stages, offsets, size = self._schedule
        dissection = self._dissection
        panels = np.empty(dissection.size)
        squares = np.empty(size)
        pattern = dissection.pattern
        values = np.empty(pattern.nnz)

        def invert(run: tuple[int, int]) -> None:
            starts = dissection.fronts.panels[run[0] : run[1] + 1]
            panels[starts[0] : starts[-1]] = self._panels[starts[0] : starts[-1]]
            scratch = np.empty(np.diff(starts).max())
            _invert(dissection.fronts, *run, panels, squares, offsets, scratch)

        def gather(run: slice) -> None:
            panels.take(pattern.data[run], out=values[run], mode="clip")  # this mode is unbuffered

        for stage in reversed(stages):
            list(self._workers.map(invert, stage, "inverse"))
        list(self._workers.map(gather, self._parallel_slices(len(values)), "inverse"))
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


@inner
def _exchange_with_children(
    fronts: Fronts, front: int, panel: Array, squares: Array, offsets: Array, upwards: np.bool_
) -> None:
    """Add the children's squares to a front (extend-add), or else copy them out of it.

    A front's *square* is the block of the matrix between the unknowns of its boundary.
    """
    width = fronts.starts[front + 1] - fronts.starts[front]
    rest = fronts.pointers[front + 1] - fronts.pointers[front]
    child = front - 1
    while child >= fronts.first[front]:
        slots = fronts.slots[fronts.pointers[child] : fronts.pointers[child + 1]]
        in_panel = 0  # how many of the child's columns fall in the panel
        for i in range(len(slots)):
            row = slots[i]
            source = offsets[child] + i * len(slots)
            if row < width:
                in_panel += 1
            of_panel = row * width
            of_square = offsets[front] + (row - width) * rest - width
            if upwards:
                for j in range(in_panel):
                    panel[np.uint64(of_panel + slots[j])] += squares[np.uint64(source + j)]
                for j in range(np.uint64(in_panel), np.uint64(i + 1)):
                    squares[np.uint64(of_square + slots[j])] += squares[np.uint64(source) + j]
            else:
                for j in range(in_panel):
                    squares[np.uint64(source + j)] = panel[np.uint64(of_panel + slots[j])]
                for j in range(np.uint64(in_panel), np.uint64(i + 1)):
                    squares[np.uint64(source) + j] = squares[np.uint64(of_square + slots[j])]
        child = fronts.first[child] - 1


@compiled
def _eliminate(
    fronts: Fronts, start: int, stop: int, panels: Array, squares: Array, offsets: Array
) -> bool:
    """Factor the fronts from start to stop in place. Return False unless positive definite."""
    failed = np.zeros(1, np.int32)
    upwards = np.bool_(True)  # with literals, each direction would be compiled apart
    for front in range(start, stop):
        w = fronts.starts[front + 1] - fronts.starts[front]
        b = fronts.pointers[front + 1] - fronts.pointers[front]
        panel = panels[fronts.panels[front] :]
        square = squares[offsets[front] :]
        for i in range(b):
            for j in range(i + 1):
                square[np.uint64(i * b + j)] = 0
        _exchange_with_children(fronts, front, panel, squares, offsets, upwards)
        call("dpotrf", UPPER, w, panel, w, failed)
        if failed[0]:
            return False
        call("dtrtri", UPPER, PLAIN, w, panel, w, failed)
        if b:
            below = panel[w * w :]
            call("dtrmm", LEFT, UPPER, TRANSPOSED, PLAIN, w, b, 1.0, panel, w, below, w)
            call("dsyrk", UPPER, TRANSPOSED, b, w, -1.0, below, w, 1.0, square, b)
    return True


@compiled
def _invert(
    fronts: Fronts,
    start: int,
    stop: int,
    panels: Array,
    squares: Array,
    offsets: Array,
    scratch: Array,
) -> None:
    """Turn these fronts' panels of the factor into those of A⁻¹, by Takahashi's recursion."""
    failed = np.zeros(1, np.int32)
    upwards = np.bool_(False)  # with literals, each direction would be compiled apart
    for front in range(stop - 1, start - 1, -1):
        w = fronts.starts[front + 1] - fronts.starts[front]
        b = fronts.pointers[front + 1] - fronts.pointers[front]
        panel = panels[fronts.panels[front] :]
        square = squares[offsets[front] :]
        below = panel[w * w :]
        for entry in range(w * b):
            scratch[entry] = below[entry]
        call("dtrmm", LEFT, UPPER, PLAIN, PLAIN, w, b, 1.0, panel, w, scratch, w)
        call("dlauum", UPPER, w, panel, w, failed)
        if b:
            call("dsymm", RIGHT, UPPER, w, b, -1.0, square, b, scratch, w, 0.0, below, w)
            call("dgemm", PLAIN, TRANSPOSED, w, w, b, -1.0, scratch, w, below, w, 1.0, panel, w)
        _exchange_with_children(fronts, front, panel, squares, offsets, upwards)


@compiled
def _substitute(
    fronts: Fronts, panels: Array, values: Array, scratch: Array, upwards: bool
) -> None:
    """Multiply ``values`` in place by L⁻¹ if ``upwards``, or else by L'⁻¹."""
    count = len(fronts.first)
    k = values.shape[1]
    for step in range(count):
        front = step if upwards else count - 1 - step
        w = fronts.starts[front + 1] - fronts.starts[front]
        boundary = fronts.boundaries[fronts.pointers[front] : fronts.pointers[front + 1]]
        panel = panels[fronts.panels[front] :]
        own = values[fronts.starts[front]]
        b = len(boundary)
        below = panel[w * w :]
        if upwards:
            call("dtrmm", RIGHT, UPPER, PLAIN, PLAIN, k, w, 1.0, panel, w, own, k)
            call("dgemm", PLAIN, PLAIN, k, b, w, 1.0, own, k, below, w, 0.0, scratch, k)
            for i in range(b):
                for column in range(k):
                    values[boundary[i], column] -= scratch[i, column]
        else:
            for i in range(b):
                for column in range(k):
                    scratch[i, column] = values[boundary[i], column]
            call("dgemm", PLAIN, TRANSPOSED, k, w, b, -1.0, scratch, k, below, w, 1.0, own, k)
            call("dtrmm", RIGHT, UPPER, TRANSPOSED, PLAIN, k, w, 1.0, panel, w, own, k)
