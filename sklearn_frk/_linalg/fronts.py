"""The loops over the fronts of a sparse factor. LAPACK does the dense blocks.

A front's panel is stored by rows, and only lower triangles count. Fortran sees the transpose: an
upper triangle, and beside it a column for each unknown of the boundary. A factor's panel holds the
inverse of L's diagonal block above L's block below it, so that all later work is products.
"""

import numpy as np

from .._utils.compiled import compiled, inner
from .._utils.typing import Array
from .dissection import Fronts
from .lapack import LEFT, PLAIN, RIGHT, TRANSPOSED, UPPER, call


@inner
def _exchange(
    fronts: Fronts, front: int, panel: Array, squares: Array, offsets: Array, upwards: bool
) -> None:
    """Add each child's square to the front, or fill it from the front.

    A front's *square* is the block between the unknowns of its boundary.
    """
    width = fronts.starts[front + 1] - fronts.starts[front]
    rest = fronts.pointers[front + 1] - fronts.pointers[front]
    child = front - 1
    while child >= fronts.first[front]:
        slots = fronts.slots[fronts.pointers[child] : fronts.pointers[child + 1]]
        in_panel = 0  # how many of the child's columns
        for i in range(len(slots)):
            row, source = slots[i], offsets[child] + i * len(slots)
            in_panel += row < width
            of_panel, of_square = row * width, offsets[front] + (row - width) * rest - width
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
def eliminate(
    fronts: Fronts, start: int, stop: int, panels: Array, squares: Array, offsets: Array
) -> bool:
    """Turn a run of the matrix's panels into the factor's. False unless it is positive definite."""
    failed = np.zeros(1, np.int32)
    for front in range(start, stop):
        w = fronts.starts[front + 1] - fronts.starts[front]
        b = fronts.pointers[front + 1] - fronts.pointers[front]
        panel, square = panels[fronts.panels[front] :], squares[offsets[front] :]
        for i in range(b):
            for j in range(i + 1):
                square[np.uint64(i * b + j)] = 0
        _exchange(fronts, front, panel, squares, offsets, w > 0)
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
def invert(
    fronts: Fronts,
    start: int,
    stop: int,
    panels: Array,
    squares: Array,
    offsets: Array,
    scratch: Array,
) -> None:
    """Turn a run of the factor's panels into the inverse's, by Takahashi's recursion."""
    failed = np.zeros(1, np.int32)
    for front in range(stop - 1, start - 1, -1):
        w = fronts.starts[front + 1] - fronts.starts[front]
        b = fronts.pointers[front + 1] - fronts.pointers[front]
        panel, square = panels[fronts.panels[front] :], squares[offsets[front] :]
        below = panel[w * w :]
        for entry in range(w * b):
            scratch[entry] = below[entry]
        call("dtrmm", LEFT, UPPER, PLAIN, PLAIN, w, b, 1.0, panel, w, scratch, w)
        call("dlauum", UPPER, w, panel, w, failed)
        if b:
            call("dsymm", RIGHT, UPPER, w, b, -1.0, square, b, scratch, w, 0.0, below, w)
            call("dgemm", PLAIN, TRANSPOSED, w, w, b, -1.0, scratch, w, below, w, 1.0, panel, w)
        _exchange(fronts, front, panel, squares, offsets, w < 0)


@compiled
def substitute(fronts: Fronts, panels: Array, values: Array, scratch: Array, upwards: bool) -> None:
    """Multiply columns by L⁻¹ from the leaves upwards, or else by its transpose."""
    count, k = len(fronts.first), values.shape[1]
    for step in range(count):
        front = step if upwards else count - 1 - step
        w = fronts.starts[front + 1] - fronts.starts[front]
        boundary = fronts.boundaries[fronts.pointers[front] : fronts.pointers[front + 1]]
        panel, own, b = panels[fronts.panels[front] :], values[fronts.starts[front]], len(boundary)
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
