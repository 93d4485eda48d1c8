"""Compiled loops for δ's covariances, Vecchia's conditionals and local kriging weights.

They are called through the classes of ``matern_correlation``. Each conditional, and each set of
weights, comes from the small dense system of one point and its neighbours.

A point (a *packed* row) holds the standard deviation of δ there; the variance of its measurement
error; and a block of coordinates for each structure of δ, scaled so that its correlation is a
function of their Euclidean distance. A row of ``structures`` has its shape and its share of δ.

One such system is too small to keep a processor busy. So a batch of them is solved together, along
the last axis of every array, which lets the innermost loops use vector instructions.
"""

from math import sqrt

import numpy as np

from ..._utils.compiled import compiled, inner
from ..._utils.floats import TINY
from ..._utils.typing import Array

# The columns of a packed row.
DEVIATION = 0
NOISE = 1
COORDINATES = 2  # the first of them
# The columns of a row of ``structures``.
_SHAPE = 0
_SHARE = 1
# The shapes. That of a Matérn structure is ν − 1/2.
GAUSSIAN = 3
SPHERICAL = 4
WHITE = 5
# The cap on the correlation of distinct points, which keeps every system positive definite.
MOST_CORRELATION = 1 - 1e-11
_BATCH = 64  # systems that are solved together
_BLOCK_NODES = 128  # pairs of quadrature nodes that are evaluated together, at least
_CACHED_PAIRS = 2**17  # of areas
_HASH_MULTIPLIER = 40503  # 2¹⁶ over the golden ratio, as in Fibonacci hashing
_FARTHEST = 200.0  # a longer scaled distance is clipped, so that its exponential stays finite
_NEAREST = 1e-100  # is added to a scaled distance, so that it can be divided by
_LEAST_PIVOT = 1e-13  # over the diagonal entry; rounding may leave less
# The order of the derivatives.
_BY_DELTA = 0
_BY_NOISE = 1
_FIRST_STRETCH = 2


@inner
def _exponential(x: float) -> float:
    """A Taylor series to the 32nd power: good to 1e-14, and unlike ``exp`` it vectorises."""
    t = min(x, _FARTHEST) / 32
    t2 = t * t
    low = 1 + t + t2 * (1 / 2 + t * (1 / 6))
    middle = 1 / 24 + t * (1 / 120) + t2 * (1 / 720 + t * (1 / 5040))
    high = 1 / 40320 + t * (1 / 362880) + t2 * (1 / 3628800)
    e = low + t2 * t2 * (middle + t2 * t2 * high)
    for _ in range(5):
        e *= e
    return e


@inner
def _covariances(
    batch: Array, i: int, j: int, structures: Array, values: Array, parts: Array
) -> None:
    """Store δ's covariance between points i and j.

    For K structures, ``parts`` takes the derivative of each in its squared distance, and then the
    covariance of each but the first.
    """
    count = len(structures)
    n_axes = (batch.shape[1] - COORDINATES) // count
    for k in range(count):
        own = values if k == 0 else parts[count + k - 1, : len(values)]
        slopes = parts[k]
        # At first, ``slopes`` holds the squared distances.
        for s in range(len(values)):
            slopes[s] = 0
        for axis in range(COORDINATES + k * n_axes, COORDINATES + (k + 1) * n_axes):
            for s in range(len(values)):
                offset = batch[i, axis, s] - batch[j, axis, s]
                slopes[s] += offset * offset
        shape = structures[k, _SHAPE]
        share = structures[k, _SHARE]
        if shape < GAUSSIAN:
            # The correlation at the distance x is (1 + linear x + square x²) exp(−x).
            linear = 1.0 if shape > 0 else 0.0
            square = 1 / 3 if shape > 1 else 0.0
            for s in range(len(values)):
                x = sqrt(slopes[s])
                scale = share * batch[i, DEVIATION, s] * batch[j, DEVIATION, s]
                decay_over_x = MOST_CORRELATION * scale / (_exponential(x) * (x + _NEAREST))
                decay = decay_over_x * (x + _NEAREST)
                own[s] = (1 + x * (linear + square * x)) * decay if x > 0 else scale
                slopes[s] = -(decay_over_x * (1 - linear) + decay * (linear + square * (x - 2))) / 2
        elif shape == GAUSSIAN:
            for s in range(len(values)):
                scale = share * batch[i, DEVIATION, s] * batch[j, DEVIATION, s]
                own[s] = scale * (MOST_CORRELATION / _exponential(slopes[s]) if slopes[s] else 1)
                slopes[s] = -own[s]
        else:  # a white structure is a spherical one that every other point is out of range of
            least = 1.0 if shape == WHITE else _NEAREST
            for s in range(len(values)):
                x = min(sqrt(slopes[s]) + least, 1.0)
                scale = share * batch[i, DEVIATION, s] * batch[j, DEVIATION, s]
                own[s] = scale * (MOST_CORRELATION * (1 - x) ** 2 * (1 + x / 2) if slopes[s] else 1)
                slopes[s] = -0.75 * scale * (1 - x * x) / x
        if k > 0:
            for s in range(len(values)):
                values[s] += own[s]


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
            matrix[i, i, s] = 1 / sqrt(max(total[s], _LEAST_PIVOT * matrix[i, i, s]))


@inner
def _solve(factor: Array, vector: Array) -> None:
    """Overwrite each vector v with (LL')⁻¹v."""
    size = len(vector)
    total = np.empty(_BATCH)
    for step in range(2 * size):  # down with the factor, and back up with its transpose
        if step < size:
            i = step
            solved = range(0, i)
        else:
            i = 2 * size - 1 - step
            solved = range(i + 1, size)
        for s in range(_BATCH):
            total[s] = vector[i, s]
        for k in solved:
            row = max(i, k)
            column = min(i, k)
            for s in range(_BATCH):
                total[s] -= factor[row, column, s] * vector[k, s]
        for s in range(_BATCH):
            vector[i, s] = total[s] * factor[i, i, s]


@compiled
def fill_covariances(
    first: Array, second: Array, structures: Array, is_upper: bool, out: Array
) -> None:
    """Fill ``out[i, j]`` with the covariance of δ between ``first[i]`` and ``second[j]``.

    With ``is_upper``, only the entries with j ≥ i are filled.
    """
    batch = np.empty((2, first.shape[1], len(second)))
    unused = np.empty((2 * len(structures) - 1, len(second)))
    for i in range(len(first)):
        start = i if is_upper else 0
        for column in range(first.shape[1]):
            value = first[i, column]
            for s in range(len(second) - start):
                batch[0, column, s] = value
                batch[1, column, s] = second[start + s, column]
        # Literal indices would have the function compiled a second time.
        _covariances(batch, len(batch) - 1, len(batch) - 2, structures, out[i, start:], unused)


@inner
def _add_batch(batch: Array, structures: Array, values: Array, slopes: Array, sums: Array) -> None:
    """Add Σ C(d) over offsets d to ``sums[0]``, and Σ dd' ∂C/∂|d|² to any further entries."""
    _covariances(batch, len(batch) - 1, len(batch) - 2, structures, values, slopes)
    total = 0.0
    n_axes = batch.shape[1] - COORDINATES
    for s in range(len(values)):
        total += values[s]
    sums[0] += total
    if len(sums) == 1:
        return
    for p in range(n_axes):
        for q in range(p + 1):
            one = COORDINATES + p
            other = COORDINATES + q
            total = 0.0
            for s in range(len(values)):
                total += batch[0, one, s] * batch[0, other, s] * slopes[0, s]
            multiplicity = 2 if q < p else 1  # an entry below the diagonal has a mirror image
            sums[1 + p * n_axes + q] += total * multiplicity


@compiled
def fill_summed_covariances(
    nodes: Array, pointers: Array, first: Array, second: Array, structures: Array, out: Array
) -> None:
    """Add to ``out[k]`` the covariance of δ's means over areas ``first[k]`` and ``second[k]``.

    ``nodes`` has a column for each node, with its weight as its deviation, and ``pointers`` says
    where each area's nodes start. Any further columns of ``out`` are as in ``_add_batch``.
    There is only one structure.
    """
    # A pair of nodes is stored as their offset, and a point of unit variance at the origin.
    batch = np.zeros((2, len(nodes), 2 * _BLOCK_NODES))
    values = np.empty(2 * _BLOCK_NODES)
    slopes = np.empty((1, 2 * _BLOCK_NODES))
    for slot in range(2 * _BLOCK_NODES):
        batch[1, DEVIATION, slot] = 1
    latest = np.zeros(_CACHED_PAIRS, np.int64)  # neighbourhoods overlap, so most pairs come again
    for pair in range(len(first)):
        a = first[pair]
        b = second[pair]
        slot = (a * _HASH_MULTIPLIER + b) % _CACHED_PAIRS
        before = latest[slot]
        latest[slot] = pair
        if before < pair and first[before] == a and second[before] == b:
            for column in range(out.shape[1]):
                out[pair, column] = out[before, column]
            continue
        filled = 0
        for start in range(pointers[b], pointers[b + 1], _BLOCK_NODES):
            count = np.uint64(min(_BLOCK_NODES, pointers[b + 1] - start))
            other = np.uint64(start)
            for node in range(pointers[a], pointers[a + 1]):
                at = np.uint64(filled)
                weight = nodes[DEVIATION, node]
                for s in range(count):
                    batch[0, DEVIATION, at + s] = weight * nodes[DEVIATION, other + s]
                for axis in range(COORDINATES, len(nodes)):
                    own = nodes[axis, node]
                    for s in range(count):
                        batch[0, axis, at + s] = own - nodes[axis, other + s]
                filled += min(_BLOCK_NODES, pointers[b + 1] - start)
                if filled >= _BLOCK_NODES:
                    _add_batch(batch, structures, values[:filled], slopes, out[pair])
                    filled = 0
        _add_batch(batch, structures, values[:filled], slopes, out[pair])


@inner
def _add_derivative(batch: Array, dC_dr2: Array, G: Array, a: Array, change: Array) -> None:
    """Add ∂C a to ``change``, for a parameter that adds d'Gd to the square of each offset d."""
    n_axes = len(G) // ((dC_dr2.shape[2] + 1) // 2)
    slope = np.empty(_BATCH)
    for i in range(len(a)):
        for j in range(i):
            for s in range(_BATCH):
                slope[s] = 0
            for p in range(COORDINATES, batch.shape[1]):
                for q in range(COORDINATES, p + 1):
                    multiplicity = 2 if q < p else 1  # G is symmetric
                    weight = G[p - COORDINATES, q - COORDINATES] * multiplicity
                    if weight == 0:
                        continue
                    k = (p - COORDINATES) // n_axes
                    for s in range(_BATCH):
                        form = (batch[i, p, s] - batch[j, p, s]) * (batch[i, q, s] - batch[j, q, s])
                        slope[s] += weight * form * dC_dr2[i, j, k, s]
            for s in range(_BATCH):
                change[i, s] += slope[s] * a[j, s]
            for s in range(_BATCH):
                change[j, s] += slope[s] * a[i, s]


@inner
def _add_structure(
    batch: Array, C: Array, part: int, share: float, a: Array, change: Array
) -> None:
    """Add Cₖ a to ``change``, where Cₖ is one structure's covariance."""
    for i in range(len(a)):
        for s in range(_BATCH):
            change[i, s] += share * batch[i, DEVIATION, s] ** 2 * a[i, s]
        for j in range(i):
            for s in range(_BATCH):
                change[i, s] += C[i, j, part, s] * a[j, s]
                change[j, s] += C[i, j, part, s] * a[i, s]


@compiled
def fill_conditionals(
    packed: Array,
    neighbours: Array,
    structures: Array,
    stretches: Array,
    rows: Array,
    slopes: Array,
) -> None:
    """Fill in the rows of A, where A'A is Vecchia's approximation to Cov(δ + ε)⁻¹.

    With C the covariance of a site and its neighbours, its row is a = C⁻¹e₁ / √(e₁'C⁻¹e₁), and

        ∂a = ½ (a'∂C a) a − C⁻¹ ∂C a.

    ``slopes`` may be empty. Otherwise it takes the derivatives in log σδ², in log σε², along
    each of the ``stretches``, and in the log of the sill of each structure but the first.
    """
    count, width = neighbours.shape
    factor = np.empty((width, width, _BATCH))
    parts = np.empty((width, width, 2 * len(structures) - 1, _BATCH))
    batch = np.empty((width, packed.shape[1], _BATCH))
    quadratic_form = np.empty(_BATCH)
    a = np.empty((width, _BATCH))
    change = np.empty((width, _BATCH))
    for start in range(0, count, _BATCH):
        for i in range(width):
            for s in range(_BATCH):
                row = min(start + s, count - 1)
                for column in range(packed.shape[1]):
                    batch[i, column, s] = packed[neighbours[row, i], column]
                if i > 0 and neighbours[row, i] == neighbours[row, 0]:  # padding is pure noise
                    batch[i, DEVIATION, s] = 0.0
                    batch[i, NOISE, s] = 1.0
                factor[i, i, s] = batch[i, DEVIATION, s] ** 2 + batch[i, NOISE, s]
                a[i, s] = 1.0 if i == 0 else 0.0  # e₁
            for j in range(i):
                _covariances(batch, i, j, structures, factor[i, j], parts[i, j])
        _factorise(factor)
        _solve(factor, a)
        for s in range(min(_BATCH, count - start)):
            deviation = 1 / sqrt(a[0, s])
            for i in range(width):
                a[i, s] *= deviation
                rows[start + s, i] = a[i, s]

        for parameter in range(_BY_NOISE, len(slopes)):
            is_noise = parameter == _BY_NOISE
            for i in range(width):
                for s in range(_BATCH):
                    change[i, s] = batch[i, NOISE, s] * a[i, s] if is_noise else 0.0
            k = parameter - _FIRST_STRETCH - len(stretches) + 1
            if k > 0:
                part = len(structures) + k - 1
                _add_structure(batch, parts, part, structures[k, _SHARE], a, change)
            elif not is_noise:
                _add_derivative(batch, parts, stretches[parameter - _FIRST_STRETCH], a, change)
            for s in range(_BATCH):
                quadratic_form[s] = 0
                for i in range(width):
                    quadratic_form[s] += a[i, s] * change[i, s]
            _solve(factor, change)
            for s in range(min(_BATCH, count - start)):
                site = start + s
                for i in range(width):
                    slopes[parameter, site, i] = quadratic_form[s] * a[i, s] / 2 - change[i, s]
                    if is_noise:  # scaling both variances alike only scales the row
                        slopes[_BY_DELTA, site, i] = -a[i, s] / 2 - slopes[_BY_NOISE, site, i]


@compiled
def fill_kriging_weights(
    packed: Array,
    targets: Array,
    neighbours: Array,
    noise: Array,
    fading: Array,
    structures: Array,
    weights: Array,
    variances: Array,
) -> None:
    """Fill in the simple kriging weights of δ at each target, and the variance of the error.

    A target is the sum of δ at some packed nodes, of which a point has one.
    ``noise`` holds each neighbour's error variance, which is infinite for one to be ignored.
    ``fading`` times a neighbour's semivariance with the target is added to that, so that its weight
    has gone to zero by the time that it leaves a moving neighbourhood.
    """
    count, width = neighbours.shape
    factor = np.empty((width, width, _BATCH))
    n_nodes = targets.shape[1]
    batch = np.empty((width + n_nodes, packed.shape[1], _BATCH))
    with_node = np.empty(_BATCH)
    own_variance = np.empty(_BATCH)
    with_target = np.empty((width, _BATCH))
    added = np.empty((width, _BATCH))
    w = np.empty((width, _BATCH))
    unused = np.empty((2 * len(structures) - 1, _BATCH))
    for start in range(0, count, _BATCH):
        for s in range(_BATCH):
            row = min(start + s, count - 1)
            for column in range(packed.shape[1]):
                for node in range(n_nodes):
                    batch[width + node, column, s] = targets[row, node, column]
                for i in range(width):
                    batch[i, column, s] = packed[neighbours[row, i], column]
            for i in range(width):
                batch[i, NOISE, s] = noise[row, i]
                added[i, s] = fading[row, i]
                if noise[row, i] == np.inf:
                    batch[i, DEVIATION, s] = 0.0
                    batch[i, NOISE, s] = 1.0
        for s in range(_BATCH):
            own_variance[s] = 0
        for i in range(width, width + n_nodes):
            for s in range(_BATCH):
                own_variance[s] += batch[i, DEVIATION, s] ** 2
            for j in range(width, i):
                _covariances(batch, i, j, structures, with_node, unused)
                for s in range(_BATCH):
                    own_variance[s] += 2 * with_node[s]
        for i in range(width):
            for j in range(i):
                _covariances(batch, i, j, structures, factor[i, j], unused)
            _covariances(batch, i, width, structures, with_target[i], unused)
            for j in range(width + 1, width + n_nodes):
                _covariances(batch, i, j, structures, with_node, unused)
                for s in range(_BATCH):
                    with_target[i, s] += with_node[s]
            for s in range(_BATCH):
                own = batch[i, DEVIATION, s]
                w[i, s] = with_target[i, s]
                correlation = w[i, s] / (own * sqrt(own_variance[s]) + TINY)
                added[i, s] *= own * own * max(1 - correlation, 0.0) + batch[i, NOISE, s]
                factor[i, i, s] = own * own + batch[i, NOISE, s] + added[i, s]
        _factorise(factor)
        _solve(factor, w)
        for s in range(min(_BATCH, count - start)):
            variance = own_variance[s]
            for i in range(width):
                weights[start + s, i] = w[i, s]
                variance -= w[i, s] * (with_target[i, s] + added[i, s] * w[i, s])
            variances[start + s] = max(variance, 0.0)
