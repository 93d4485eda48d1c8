"""Geometric nested dissection: the elimination order and the pattern of a sparse Cholesky factor.

Planes cut the unknowns in two, recursively. The unknowns near a plane separate its two sides, and
are eliminated after both. All matrices with one pattern share this analysis.
"""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._utils.compiled import compiled, inner
from .._utils.floats import TINY
from .._utils.memory import require_memory
from .._utils.typing import Array, Sparse

_THREADED_SIZE = 300_000  # a smaller factor takes about as long as starting threads does
_LEAF_SIZE = 48  # smaller fronts would save arithmetic, but LAPACK is slow on them
_CUTS = 64  # cutting planes tried in each direction
_LEAST_SIDES_SHARE = 0.25  # of the unknowns; a cut must leave more than this outside its separator
# Where an unknown's ball lies from a cutting plane, in the order of elimination.
_LEFT = 0
_RIGHT = 1
_SEPARATOR = 2


class PatternError(IndexError):
    """A matrix has an entry outside the pattern that was dissected."""


class Fronts(NamedTuple):
    """Runs of unknowns that are eliminated together, children before parents.

    A front's *boundary* holds the later unknowns that its elimination touches. Its *panel* is the
    part of a matrix in its own columns, and in its own rows and then the boundary's.
    """

    starts: Array  # of each front's unknowns, in the dissection's numbering
    first: Array  # the first front of each one's subtree
    pointers: Array  # where each front starts in ``boundaries`` and ``slots``
    boundaries: Array
    slots: Array  # where the boundary lies among the parent's rows
    panels: Array  # where each panel starts, when all are stored end to end


class Schedule(NamedTuple):
    """Stages from the leaves up, each with ranges of fronts that can be worked in parallel."""

    stages: list[list[tuple[int, int]]]
    offsets: Array  # of each front's square (its boundary × boundary block) in the work space
    size: int  # of the work space


@dataclass(frozen=True)
class Dissection:
    """The symbolic factorisation, which all matrices with one pattern share."""

    order: Array  # the original index of each unknown
    rank: Array  # the inverse permutation
    fronts: Fronts
    parents: Array
    pattern: Sparse  # in the original numbering, with each entry's index in the panels
    _schedules: dict[int, Schedule] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The length of all panels together."""
        return int(self.fronts.panels[-1])

    @cached_property
    def diagonal(self) -> Array:
        """The index in the panels of each diagonal entry."""
        return np.asarray(self.pattern.diagonal())

    @cached_property
    def longest_boundary(self) -> int:
        """The greatest number of unknowns in a front's boundary."""
        return int(np.diff(self.fronts.pointers).max())

    def locate(self, rows: Array, columns: Array) -> Array:
        """Return the indices of entries in ``pattern.data``; fastest if grouped by row."""
        found = np.empty(len(rows), dtype=np.int32)
        rows, columns = (np.require(part, np.int32, ["C", "W"]) for part in (rows, columns))
        if not _locate(self.pattern.indptr, self.pattern.indices, rows, columns, found):
            raise PatternError("An entry lies outside the pattern that was dissected.")
        return found

    def scatter(self, matrix: Sparse, panels: Array, run: slice) -> None:
        """Put the lower triangle of some rows of a symmetric CSR matrix into the panels."""
        pointers = matrix.indptr
        columns = matrix.indices
        values = matrix.data
        span = slice(pointers[run.start], pointers[run.stop])
        counts = np.diff(pointers[run.start : run.stop + 1])
        rows = np.arange(run.start, run.stop, dtype=np.int32).repeat(counts)
        lower = np.flatnonzero(columns[span] <= rows)
        found = self.locate(rows.take(lower), columns[span].take(lower))
        panels[self.pattern.data.take(found)] = values[span].take(lower)

    def schedule(self, n_threads: int) -> Schedule:
        """Return a schedule that divides the tree into about two subtrees for each thread."""
        is_threaded = n_threads > 1 and self.size > _THREADED_SIZE
        depth = (n_threads - 1).bit_length() + 1 if is_threaded else -1
        if depth not in self._schedules:
            self._schedules[depth] = _schedule(self.fronts, self.parents, depth)
        return self._schedules[depth]


def dissect(points: Array, first: Array, second: Array, radii: Array | float = 0.0) -> Dissection:
    """Return the dissection of the symmetric pattern with off-diagonal entries (first, second).

    Unknown i sits at ``points[i]``, in a ball of radius ``radii[i]``. The balls are widened until
    linked ones meet; then those that cross a plane separate the unknowns on its two sides.
    """
    count = len(points)
    extents = np.zeros(len(points)) + radii
    length = np.sqrt(sum((axis.take(first) - axis.take(second)) ** 2 for axis in points.T))
    apart = length > extents.take(first) + extents.take(second)
    for end in (first, second):
        np.maximum.at(extents, end[apart], length[apart] / 2)
    order, starts, parents = _nested_order(points, extents * (1 + 1e-9))
    rank = np.empty(count, dtype=np.int32)
    rank[order] = np.arange(count)

    own = np.arange(count, dtype=np.int32)
    rows = np.concatenate([first, second, own], dtype=np.int32)
    columns = np.concatenate([second, first, own], dtype=np.int32)
    pattern = _symmetric_pattern(rows, columns)
    front_of = np.arange(len(parents), dtype=np.int64).repeat(np.diff(starts))

    def find_boundaries(fronts: Fronts) -> Array:
        lengths = np.zeros(len(parents), dtype=np.int64)
        parts = pattern.indptr, pattern.indices, pattern.data
        _find_boundaries(fronts, parents, front_of, order, rank, *parts, lengths)
        return lengths

    leftmost = np.arange(len(parents), dtype=np.int64)
    for front, parent in enumerate(parents.tolist()):
        if parent >= 0:
            leftmost[parent] = min(leftmost[parent], leftmost[front])
    # A first pass, with fronts that have no room, only counts the boundaries.
    unfilled = np.zeros(0, dtype=np.int32)
    lengths = find_boundaries(Fronts(starts, leftmost, starts, unfilled, unfilled, starts[:0]))
    widths = np.diff(starts)
    pointers = np.append(0, np.cumsum(lengths))
    panels = np.append(0, np.cumsum(widths * (widths + lengths)))
    # The last factor, the next one and an inverse are alive at once.
    n_floats = 3 * int(panels[-1]) + 3 * int((widths + lengths).max()) ** 2
    require_memory(
        n_floats, f"The sparse factor for {count:,} knots", "Use a smaller n_knots or b."
    )
    boundaries, slots = np.empty((2, pointers[-1]), np.int32)
    fronts = Fronts(starts, leftmost, pointers, boundaries, slots, panels)
    find_boundaries(fronts)
    np.maximum(pattern.data, pattern.T.tocsr().data, out=pattern.data)
    return Dissection(order, rank, fronts, parents, pattern)


def _symmetric_pattern(rows: Array, columns: Array) -> Sparse:
    """Zeros at these entries, in canonical CSR format. A transposition sorts in linear time."""
    entries = sparse.coo_array((np.zeros(len(rows), dtype=np.int32), (rows, columns)))
    entries.has_canonical_format = True  # or SciPy would sort each row by comparisons
    pattern = entries.tocsr().T.tocsr()
    pattern.sum_duplicates()
    return pattern


def _schedule(fronts: Fronts, parents: Array, threaded_depth: int) -> Schedule:
    """Lay out the work space, in which a front's square is kept until its parent has used it.

    Subtrees down to ``threaded_depth`` run in parallel. Deeper ones run in turn, and share space.
    """
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]  # the roots come last
    for front, parent in enumerate(parents.tolist()):
        children[parent].append(front)
    sizes = (np.diff(fronts.pointers) ** 2).tolist()
    offsets = np.zeros(len(parents), np.int64)
    stages: list[list[tuple[int, int]]] = [[] for _ in range(threaded_depth + 1)]

    def allocate(siblings: list[int], start: int, depth: int) -> int:
        """Place the squares of some subtrees from ``start`` on, and return where they end."""
        end = start
        for front in siblings:
            offsets[front] = start
            end = max(end, allocate(children[front], start + sizes[front], depth + 1))
            start = end if depth <= threaded_depth else start + sizes[front]
            if depth <= threaded_depth:
                first = front if depth < threaded_depth else int(fronts.first[front])
                stages[depth].append((first, front + 1))
        return end

    size = allocate(children[-1], 0, 0)
    return Schedule(stages[::-1] or [[(0, len(parents))]], offsets, size)


@compiled
def _find_boundaries(
    fronts: Fronts,
    parents: Array,
    front_of: Array,
    order: Array,
    rank: Array,
    pointers: Array,
    columns: Array,
    indices: Array,
    lengths: Array,
) -> None:
    """Count each front's boundary into ``lengths``, and fill in ``fronts`` if it has room.

    An unknown is in the boundary of each front from an earlier neighbour's front up to its own.
    """
    latest = np.zeros(len(parents), np.int32)  # one more than the last unknown that met each front
    rows = np.zeros(len(parents), np.int32)  # that unknown's row in the front's panel
    path = np.zeros(len(parents), np.int32)
    starts = fronts.starts
    for unknown in range(len(order)):
        own = front_of[unknown]
        latest[own] = unknown + 1
        rows[own] = unknown - starts[own]
        for entry in range(pointers[order[unknown]], pointers[order[unknown] + 1]):
            other = rank[columns[entry]]
            if other > unknown:
                continue
            front = front_of[other]
            n_steps = 0
            while latest[front] <= unknown:
                latest[front] = unknown + 1
                rows[front] = starts[front + 1] - starts[front] + lengths[front]
                lengths[front] += 1
                path[n_steps] = front
                n_steps += 1
                front = parents[front]
            if len(fronts.panels):
                for front in path[:n_steps]:
                    at = fronts.pointers[front] + lengths[front] - 1
                    fronts.boundaries[at] = unknown
                    fronts.slots[at] = rows[parents[front]]
                front = front_of[other]
                width = starts[front + 1] - starts[front]
                indices[entry] = fronts.panels[front] + rows[front] * width + other - starts[front]


@compiled
def _locate(pointers: Array, columns: Array, rows: Array, wanted: Array, found: Array) -> bool:
    """Fill in the CSR index of each entry (rows[i], wanted[i]). Return False if one is absent."""
    entries = np.zeros(len(pointers), np.int32)  # of the present row, by column
    row = -1
    for i in range(len(rows)):
        if rows[i] != row:
            row = rows[i]
            for entry in range(pointers[row], pointers[row + 1]):
                entries[np.uint32(columns[np.uint32(entry)])] = entry
        entry = entries[np.uint32(wanted[i])]
        found[i] = entry
        if not pointers[row] <= entry < pointers[row + 1] or columns[np.uint32(entry)] != wanted[i]:
            return False
    return True


def _nested_order(points: Array, radii: Array) -> tuple[Array, Array, Array]:
    """Return the elimination order, where each front starts in it, and each one's parent or −1.

    The balls that cross a cutting plane form a front, which comes after those on the two sides.
    """
    order = np.arange(len(points), dtype=np.int32)
    starts, parents = np.empty((2, len(points)), dtype=np.int64)
    positions = np.ascontiguousarray(_directions(points.shape[1]) @ points.T)
    count = _bisect(positions, radii, order, starts, parents)
    # The fronts were found from the roots down, and from right to left.
    starts = starts[:count][::-1]
    parents = parents[:count][::-1]
    return order, np.append(starts, len(points)), np.where(parents < 0, -1, count - 1 - parents)


def _directions(dimension: int) -> Array:
    """Return the cuts' normals: in 2-D across a triangular lattice, else axes and diagonals."""
    if dimension == 2:
        angles = np.radians([0, 30, 90, 150])
        return np.column_stack([np.cos(angles), np.sin(angles)])
    axes = np.eye(dimension)
    pairs = itertools.combinations(axes, 2)
    return np.vstack([axes, *(np.array([u + v, u - v]) / np.sqrt(2) for u, v in pairs)])


@inner
def _best_cut(positions: Array, radii: Array, members: Array) -> tuple[int, float]:
    """Return the direction and the position of the best cutting plane; direction −1 if none.

    The best plane minimises separator / (left × right), in numbers of unknowns.
    """
    size = len(members)
    least_cost = np.inf
    best_direction = -1
    cut = 0.0
    ends = np.empty(_CUTS + 2, np.int64)  # how many balls end between each two planes
    begins = np.empty(_CUTS + 2, np.int64)
    for direction in range(len(positions)):
        along = positions[direction]
        lower = np.inf
        upper = -np.inf
        for i in members:
            lower = min(lower, along[i])
            upper = max(upper, along[i])
        step = (upper - lower) / _CUTS + TINY
        for k in range(len(ends)):
            ends[k] = 0
            begins[k] = 0
        for i in members:
            ends[int(min((along[i] - lower + radii[i]) / step, _CUTS + 1.0))] += 1
            begins[int(max((along[i] - lower - radii[i]) / step, 0.0))] += 1
        n_left = 0
        n_right = size
        for k in range(_CUTS - 1):
            n_left += ends[k]
            n_right -= begins[k]
            cost = (size - n_left - n_right + 1) / (n_left * n_right)
            if cost < least_cost and n_left + n_right > _LEAST_SIDES_SHARE * size:
                least_cost = cost
                best_direction = direction
                cut = lower + (k + 1) * step
    return best_direction, cut


@inner
def _partition(along: Array, radii: Array, cut: float, members: Array) -> tuple[int, int]:
    """Sort the members by their side of a cut, and return where the right and the separator start.

    If rounding has put them all on one side, they count as a separator.
    """
    grouped = np.empty(len(members), np.int32)
    side_starts = np.empty(3, np.int64)
    filled = 0
    for side in range(len(side_starts)):
        side_starts[side] = filled
        for i in members:
            offset = along[i] - cut
            own_side = _SEPARATOR
            if offset < -radii[i]:
                own_side = _LEFT
            elif offset > radii[i]:
                own_side = _RIGHT
            if own_side == side:
                grouped[filled] = i
                filled += 1
    right = side_starts[_RIGHT]
    separator = side_starts[_SEPARATOR]
    if max(right, separator - right) == len(members):
        return 0, 0
    for k in range(len(members)):
        members[k] = grouped[k]
    return right, separator


@compiled
def _bisect(positions: Array, radii: Array, order: Array, starts: Array, parents: Array) -> int:
    """Permute ``order`` by nested dissection, and return the number of fronts.

    ``positions`` has a row for each direction. The fronts' ``starts`` and ``parents`` are filled in
    from the roots down.
    """
    pending = np.empty((len(order) + 1, 3), np.int64)  # a stack of runs: start, stop, parent front
    pending[0, 0] = 0
    pending[0, 1] = len(order)
    pending[0, 2] = -1
    top = 1
    n_fronts = 0
    while top:
        top -= 1
        start = pending[top, 0]
        stop = pending[top, 1]
        parent = pending[top, 2]
        members = order[start:stop]
        # A run that is not cut is one front, like a separator with nothing on its sides.
        right = start
        separator = start
        if len(members) > _LEAF_SIZE:
            direction, cut = _best_cut(positions, radii, members)
            if direction >= 0:
                to_right, to_separator = _partition(positions[direction], radii, cut, members)
                right += to_right
                separator += to_separator
        if separator < stop:
            starts[n_fronts] = separator
            parents[n_fronts] = parent
            parent = n_fronts
            n_fronts += 1
        for side_start, side_stop in ((start, right), (right, separator)):
            if side_start < side_stop:
                pending[top, 0] = side_start
                pending[top, 1] = side_stop
                pending[top, 2] = parent
                top += 1
    return n_fronts
