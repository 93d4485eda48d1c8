"""Geometric nested dissection: the order and the shape of a sparse Cholesky factor."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._utils.memory import require_memory
from .._utils.typing import Array, Sparse

# Smaller fronts would save arithmetic, but lose more to the interpreter.
LEAF_SIZE = 96


@dataclass
class Front:
    """A run of unknowns that are eliminated together, in the dissection's numbering.

    Its *panel* is the part of a matrix in the columns ``own``, and the rows ``own`` then
    ``boundary``. All panels are stored end to end in one vector.
    """

    own: slice
    children: list["Front"]
    boundary: Array = field(init=False)  # later unknowns that the elimination touches
    slots: Array = field(init=False)  # where the boundary lies among the parent's rows
    panel: slice = field(init=False)

    @property
    def width(self) -> int:
        """The number of unknowns eliminated here."""
        return int(self.own.stop - self.own.start)

    @property
    def height(self) -> int:
        """The number of rows of the panel."""
        return self.width + len(self.boundary)

    def rows_of(self, unknowns: Array) -> Array:
        """Where unknowns of this front lie among the panel's rows."""
        return np.where(
            unknowns < self.own.stop,
            unknowns - self.own.start,
            self.width + self.boundary.searchsorted(unknowns),
        )


@dataclass(frozen=True)
class Dissection:
    """All that the factors of matrices with one pattern have in common."""

    order: Array  # the original index of each unknown
    rank: Array  # its inverse
    fronts: list[Front]  # children before parents
    places: Sparse  # upper triangle: one more than each entry's place in the panels

    @property
    def size(self) -> int:
        """The length of all panels together."""
        return int(self.fronts[-1].panel.stop)

    def locate(self, rows: Array, columns: Array) -> Array:
        """Where entries, given in the original numbering, lie in the panels."""
        if not len(rows):
            return np.zeros(0, dtype=int)
        first, second = self.rank.take(rows), self.rank.take(columns)
        found: Array = self.places[np.minimum(first, second), np.maximum(first, second)]
        if not found.all():
            raise IndexError("An entry lies outside the pattern that was dissected.")
        return found - 1


def dissect(points: Array, first: Array, second: Array, radii: Array | float = 0.0) -> Dissection:
    """Analyse the symmetric pattern whose off-diagonal entries are ``(first, second)``.

    Unknown i sits at ``points[i]``, in a ball of radius ``radii[i]``. The balls are widened until
    linked ones meet; then those that cross a plane separate the unknowns on its two sides.
    """
    extents = np.zeros(len(points)) + radii
    length = np.sqrt(sum((axis.take(first) - axis.take(second)) ** 2 for axis in points.T))
    apart = length > extents.take(first) + extents.take(second)
    for end in (first, second):
        np.maximum.at(extents, end[apart], length[apart] / 2)
    order, fronts = _bisect(points, extents * (1 + 1e-9))
    count = len(order)
    rank = np.empty(count, dtype=np.int32)
    rank[order] = np.arange(count)
    first, second = np.append(rank[first], rank), np.append(rank[second], rank)
    upper = sparse.csr_array(
        (
            np.ones(len(first), dtype=np.int32),
            (np.minimum(first, second), np.maximum(first, second)),
        )
    )
    columns = np.arange(count).repeat(np.diff(upper.indptr))

    offset = 0
    for front in fronts:
        run = slice(upper.indptr[front.own.start], upper.indptr[front.own.stop])
        touched = np.zeros(count, dtype=bool)
        for unknowns in (upper.indices[run], *(child.boundary for child in front.children)):
            touched[unknowns] = True
        front.boundary = front.own.stop + np.flatnonzero(touched[front.own.stop :])
        for child in front.children:
            child.slots = front.rows_of(child.boundary)
        front.panel = slice(offset, offset + front.height * front.width)
        # The matrix, its factor and its selected inverse are alive at once.
        require_memory(
            3 * front.panel.stop + 3 * front.height**2,
            f"The sparse factor for {count:,} knots",
            "Use a smaller n_knots or b.",
        )
        within = front.rows_of(upper.indices[run]) * front.width + columns[run] - front.own.start
        upper.data[run] = offset + within + 1
        offset = front.panel.stop
    return Dissection(order, rank, fronts, upper)


def _bisect(points: Array, extents: Array) -> tuple[Array, list[Front]]:
    """Order the unknowns by recursive cuts, each separator after the halves that it parts."""
    runs: list[Array] = []
    fronts: list[Front] = []

    def visit(members: Array) -> list[Front]:
        children = []
        if len(members) > LEAF_SIZE:
            left, right = _cheapest_cut(points[members], extents[members])
            if left.any() and right.any():
                children = visit(members[left]) + visit(members[right])
                members = members[~(left | right)]
        if not len(members):
            return children
        start = fronts[-1].own.stop if fronts else 0
        runs.append(members)
        fronts.append(Front(slice(start, start + len(members)), children))
        return fronts[-1:]

    visit(np.arange(len(points)))
    return np.concatenate(runs), fronts


def _cheapest_cut(points: Array, extents: Array) -> tuple[Array, Array]:
    """Masks of the two sides of the axis-parallel cut with the least separator for its balance."""
    best, best_cost = (points[:, 0], 0.0), np.inf
    middle = slice(int(0.35 * len(points)), int(0.65 * len(points)), 1 + len(points) // 200)
    for position in points.T:
        ends, starts = np.sort(position + extents), np.sort(position - extents)
        cuts = np.sort(position)[middle]
        left = ends.searchsorted(cuts)
        right = len(points) - starts.searchsorted(cuts, side="right")
        cost = (len(points) - left - right + 1) / (left * right + 1e-3)
        if cost.min() < best_cost:
            best, best_cost = (position, cuts[cost.argmin()]), cost.min()
    position, cut = best
    return position + extents < cut, position - extents > cut
