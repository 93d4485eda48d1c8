"""Compiled loops for the small dense Matérn systems of one point and its neighbours.

A point (a row of ``places``) holds the standard deviation of δ there; the variance of its
measurement error; and coordinates, scaled so that the correlation is a function of their Euclidean
distance. The smoothness is ν = ``degree`` + 1/2.

One such system is too small to keep a processor busy. So a batch of them is solved together, along
the last axis of every array, which lets the innermost loops use vector instructions.
"""

from math import sqrt

import numpy as np

from ..._utils.compiled import compiled, inner
from ..._utils.typing import Array

DEVIATION, NOISE, COORDINATES = 0, 1, 2
# The cap on the correlation of distinct points, which keeps every system positive definite.
MOST_CORRELATION = 1 - 1e-11
_BATCH = 64
_BLOCK_NODES, _CACHED_PAIRS = 128, 2**17


@inner
def _covariances(batch: Array, i: int, j: int, degree: int, values: Array, slopes: Array) -> None:
    """Store δ's covariance between points i and j, and its derivative in their squared distance."""
    linear, square = 1.0 * (degree > 0), (degree > 1) / 3
    for s in range(len(values)):
        slopes[s] = 0
    for axis in range(COORDINATES, batch.shape[1]):
        for s in range(len(values)):
            offset = batch[i, axis, s] - batch[j, axis, s]
            slopes[s] += offset * offset
    for s in range(len(values)):
        x, scale = sqrt(slopes[s]), batch[i, DEVIATION, s] * batch[j, DEVIATION, s]
        # exp(x) as a Taylor series to the 32nd power: good to 1e-14, and unlike exp it vectorises.
        t = min(x, 200.0) / 32
        t2 = t * t
        low = 1 + t + t2 * (1 / 2 + t * (1 / 6))
        middle = 1 / 24 + t * (1 / 120) + t2 * (1 / 720 + t * (1 / 5040))
        high = 1 / 40320 + t * (1 / 362880) + t2 * (1 / 3628800)
        e = low + t2 * t2 * (middle + t2 * t2 * high)
        for _ in range(5):
            e *= e
        decay_over_x = MOST_CORRELATION * scale / (e * (x + 1e-100))
        decay = decay_over_x * (x + 1e-100)
        values[s] = (1 + x * (linear + square * x)) * decay if x > 0 else scale
        slopes[s] = -(decay_over_x * (1 - linear) + decay * (linear + square * (x - 2))) / 2


@inner
def _factorise(matrix: Array) -> None:
    """Overwrite each lower triangle with its Cholesky factor L, with 1 / Lᵢᵢ on the diagonal."""
    total = np.empty(_BATCH)
    for i in range(len(matrix)):
        for j in range(i + 1):
            for s in range(_BATCH):
                total[s] = matrix[i, j, s]
            for k in range(j % 4):
                for s in range(_BATCH):
                    total[s] -= matrix[i, k, s] * matrix[j, k, s]
            for k in range(j % 4, j, 4):  # four terms at a time spare the stores
                for s in range(_BATCH):
                    for term in range(4):
                        column = np.uint64(k + term)
                        total[s] -= matrix[i, column, s] * matrix[j, column, s]
            if j < i:
                for s in range(_BATCH):
                    matrix[i, j, s] = total[s] * matrix[j, j, s]
        for s in range(_BATCH):
            matrix[i, i, s] = 1 / sqrt(max(total[s], 1e-13 * matrix[i, i, s]))


@inner
def _solve(factor: Array, vector: Array) -> None:
    """Overwrite each vector v with (LL')⁻¹v."""
    size, total = len(vector), np.empty(_BATCH)
    for step in range(2 * size):  # down with the factor, and back up with its transpose
        is_down = step < size
        i = step if is_down else 2 * size - 1 - step
        for s in range(_BATCH):
            total[s] = vector[i, s]
        for k in range(0 if is_down else i + 1, i if is_down else size):
            row, column = max(i, k), min(i, k)
            for s in range(_BATCH):
                total[s] -= factor[row, column, s] * vector[k, s]
        for s in range(_BATCH):
            vector[i, s] = total[s] * factor[i, i, s]


@compiled
def fill_covariances(first: Array, second: Array, degree: int, is_upper: bool, out: Array) -> None:
    """Fill ``out[i, j]`` with the covariance of δ between ``first[i]`` and ``second[j]``.

    With ``is_upper``, only the entries with j ≥ i are filled.
    """
    batch, unused = np.empty((2, first.shape[1], len(second))), np.empty(len(second))
    for i in range(len(first)):
        start = i * is_upper
        for column in range(first.shape[1]):
            value = first[i, column]
            for s in range(len(second) - start):
                batch[0, column, s], batch[1, column, s] = value, second[start + s, column]
        # Literal indices would have the function compiled a second time.
        _covariances(batch, len(batch) - 1, len(batch) - 2, degree, out[i, start:], unused)


@inner
def _add_batch(batch: Array, degree: int, values: Array, slopes: Array, sums: Array) -> None:
    """Add Σ C(d) over offsets d to ``sums[0]``, and Σ dd' ∂C/∂|d|² to any further entries."""
    _covariances(batch, len(batch) - 1, len(batch) - 2, degree, values, slopes)
    total, n_axes = 0.0, batch.shape[1] - COORDINATES
    for s in range(len(values)):
        total += values[s]
    sums[0] += total
    for p in range(n_axes if len(sums) > 1 else 0):
        for q in range(p + 1):
            total, one, other = 0.0, COORDINATES + p, COORDINATES + q
            for s in range(len(values)):
                total += batch[0, one, s] * batch[0, other, s] * slopes[s]
            sums[1 + p * n_axes + q] += total * (1 + (q < p))


@compiled
def fill_summed_covariances(
    nodes: Array, pointers: Array, first: Array, second: Array, degree: int, out: Array
) -> None:
    """Add to ``out[k]`` the covariance of δ's means over areas ``first[k]`` and ``second[k]``.

    ``nodes`` has a column for each node, with its weight as its deviation, and ``pointers`` says
    where each area's nodes start. Any further columns of ``out`` are as in ``_add_batch``.
    """
    # A pair of nodes is stored as their offset, and a point of unit variance at the origin.
    batch, values = np.zeros((2, len(nodes), 2 * _BLOCK_NODES)), np.empty((2, 2 * _BLOCK_NODES))
    for slot in range(2 * _BLOCK_NODES):
        batch[1, DEVIATION, slot] = 1
    latest = np.zeros(_CACHED_PAIRS, np.int64)  # neighbourhoods overlap, so most pairs come again
    for pair in range(len(first)):
        a, b, filled = first[pair], second[pair], 0
        slot = (a * 40503 + b) % _CACHED_PAIRS
        before, latest[slot] = latest[slot], pair
        if before < pair and first[before] == a and second[before] == b:
            for column in range(out.shape[1]):
                out[pair, column] = out[before, column]
            continue
        for start in range(pointers[b], pointers[b + 1], _BLOCK_NODES):
            count, other = np.uint64(min(_BLOCK_NODES, pointers[b + 1] - start)), np.uint64(start)
            for node in range(pointers[a], pointers[a + 1]):
                at, weight = np.uint64(filled), nodes[DEVIATION, node]
                for s in range(count):
                    batch[0, DEVIATION, at + s] = weight * nodes[DEVIATION, other + s]
                for axis in range(COORDINATES, len(nodes)):
                    own = nodes[axis, node]
                    for s in range(count):
                        batch[0, axis, at + s] = own - nodes[axis, other + s]
                filled += min(_BLOCK_NODES, pointers[b + 1] - start)
                if filled >= _BLOCK_NODES:
                    _add_batch(batch, degree, values[0, :filled], values[1], out[pair])
                    filled = 0
        _add_batch(batch, degree, values[0, :filled], values[1], out[pair])


@inner
def _add_derivative(batch: Array, dC_dr2: Array, G: Array, a: Array, change: Array) -> None:
    """Add ∂C a to ``change``, for a parameter that adds d'Gd to the square of each offset d."""
    slope = np.empty(_BATCH)
    for i in range(len(a)):
        for j in range(i):
            for s in range(_BATCH):
                slope[s] = 0
            for p in range(COORDINATES, batch.shape[1]):
                for q in range(COORDINATES, p + 1):
                    weight = G[p - COORDINATES, q - COORDINATES] * (1 + (q < p))
                    for s in range(_BATCH if weight else 0):
                        form = (batch[i, p, s] - batch[j, p, s]) * (batch[i, q, s] - batch[j, q, s])
                        slope[s] += weight * form * dC_dr2[i, j, s]
            for s in range(_BATCH):
                change[i, s] += slope[s] * a[j, s]
            for s in range(_BATCH):
                change[j, s] += slope[s] * a[i, s]


@compiled
def fill_conditionals(
    packed: Array, neighbours: Array, degree: int, stretches: Array, rows: Array, slopes: Array
) -> None:
    """Fill in the rows of A, where A'A is Vecchia's approximation to Cov(δ + ε)⁻¹.

    With C the covariance of a site and its neighbours, its row is a = C⁻¹e₁ / √(e₁'C⁻¹e₁), and

        ∂a = ½ (a'∂C a) a − C⁻¹ ∂C a.

    ``slopes`` may be empty. Otherwise it takes the derivatives in log σδ², in log σε², and along
    each of the ``stretches``.
    """
    count, width = neighbours.shape
    factor, dC_dr2 = np.empty((width, width, _BATCH)), np.empty((width, width, _BATCH))
    batch, quadratic_form = np.empty((width, packed.shape[1], _BATCH)), np.empty(_BATCH)
    a, change = np.empty((width, _BATCH)), np.empty((width, _BATCH))
    for start in range(0, count, _BATCH):
        for i in range(width):
            for s in range(_BATCH):
                row = min(start + s, count - 1)
                for column in range(packed.shape[1]):
                    batch[i, column, s] = packed[neighbours[row, i], column]
                if i and neighbours[row, i] == neighbours[row, 0]:  # padding is pure noise
                    batch[i, DEVIATION, s], batch[i, NOISE, s] = 0.0, 1.0
                factor[i, i, s], a[i, s] = batch[i, DEVIATION, s] ** 2 + batch[i, NOISE, s], i == 0
            for j in range(i):
                _covariances(batch, i, j, degree, factor[i, j], dC_dr2[i, j])
        _factorise(factor)
        _solve(factor, a)
        for s in range(min(_BATCH, count - start)):
            deviation = 1 / sqrt(a[0, s])
            for i in range(width):
                rows[start + s, i] = a[i, s] = a[i, s] * deviation

        for parameter in range(1, len(slopes)):
            for i in range(width):
                for s in range(_BATCH):
                    change[i, s] = batch[i, NOISE, s] * a[i, s] * (parameter == 1)
            if parameter > 1:
                _add_derivative(batch, dC_dr2, stretches[parameter - 2], a, change)
            for s in range(_BATCH):
                quadratic_form[s] = 0
                for i in range(width):
                    quadratic_form[s] += a[i, s] * change[i, s]
            _solve(factor, change)
            for s in range(min(_BATCH, count - start)):
                for i in range(width):
                    slopes[parameter, start + s, i] = quadratic_form[s] * a[i, s] / 2 - change[i, s]
                    if parameter == 1:  # scaling both variances alike only scales the row
                        slopes[0, start + s, i] = -a[i, s] / 2 - slopes[1, start + s, i]


@compiled
def fill_kriging_weights(
    packed: Array,
    targets: Array,
    neighbours: Array,
    noise: Array,
    fading: Array,
    degree: int,
    weights: Array,
    variances: Array,
) -> None:
    """Fill in the simple kriging weights of δ at each target, and the variance of the error.

    ``noise`` holds each neighbour's error variance, which is infinite for one to be ignored.
    ``fading`` times a neighbour's semivariance with the target is added to that, so that its weight
    has gone to zero by the time that it leaves a moving neighbourhood.
    """
    count, width = neighbours.shape
    factor, batch = np.empty((width, width, _BATCH)), np.empty((width + 1, packed.shape[1], _BATCH))
    with_target, added = np.empty((width, _BATCH)), np.empty((width, _BATCH))
    w, unused = np.empty((width, _BATCH)), np.empty(_BATCH)
    for start in range(0, count, _BATCH):
        for s in range(_BATCH):
            row = min(start + s, count - 1)
            for column in range(packed.shape[1]):
                batch[width, column, s] = targets[row, column]
                for i in range(width):
                    batch[i, column, s] = packed[neighbours[row, i], column]
            for i in range(width):
                batch[i, NOISE, s], added[i, s] = noise[row, i], fading[row, i]
                if noise[row, i] == np.inf:
                    batch[i, DEVIATION, s], batch[i, NOISE, s] = 0.0, 1.0
        for i in range(width):
            for j in range(i):
                _covariances(batch, i, j, degree, factor[i, j], unused)
            _covariances(batch, i, width, degree, with_target[i], unused)
            for s in range(_BATCH):
                own, w[i, s] = batch[i, DEVIATION, s], with_target[i, s]
                correlation = w[i, s] / (own * batch[width, DEVIATION, s] + 1e-300)
                added[i, s] *= own * own * max(1 - correlation, 0.0) + batch[i, NOISE, s]
                factor[i, i, s] = own * own + batch[i, NOISE, s] + added[i, s]
        _factorise(factor)
        _solve(factor, w)
        for s in range(min(_BATCH, count - start)):
            variance = batch[width, DEVIATION, s] ** 2
            for i in range(width):
                weights[start + s, i] = w[i, s]
                variance -= w[i, s] * (with_target[i, s] + added[i, s] * w[i, s])
            variances[start + s] = max(variance, 0.0)
