"""Predictions that involve several places at once: covariances, samples and block means."""

from collections.abc import Iterator

import numpy as np

from .._data.rows import CHUNK_ROWS, read
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import SERIAL, Workers, fold, slices
from .places import Places, Spread
from .pointwise import chunk_floats, require_room
from .posterior import Posterior
from .remainders import Remainders
from .targets import Remainder, Targets, targets_at
from .tiles import around

_SOLVE_FLOATS = 2**23  # in the right-hand sides of one solve


def covariance(
    posterior: Posterior, places: Places, v_fine: Array, v_noise: Array | None
) -> tuple[Array, Array]:
    """The kriging mean and the covariance of its errors, with ε if ``v_noise`` is given."""
    count, n_nodes = len(places), int(places.n_nodes.sum())
    n_floats = (1 + posterior.beta.shape[1]) * count**2 + _remainder_floats(posterior, n_nodes)
    if places.supports is not None:
        n_floats += 3 * count * (count if posterior.fine_field is None else n_nodes)
    require_memory(
        n_floats,
        f"return_cov=True on {count:,} points",
        "Use return_std=True for standard errors, predict_blocks for regional means, or "
        "sample_y for whole fields.",
    )
    X, nodes = read(places.X, slice(None)), places.spread(posterior)
    posterior = around(posterior, nodes.X)
    if nodes.averaging is None:
        targets = targets_at(posterior, X, v_fine)
        remainders = Remainders(posterior, places, [targets.remainder])
        half = np.empty((count, count))
        for run in slices(count, 1 + _SOLVE_FLOATS // count):
            half[:, run] = remainders.covariances(run)
    else:
        targets, parts = _averaged(posterior, nodes, nodes.averaging, v_fine, True, SERIAL)
        half = Remainders(posterior, places, parts).block_covariances(nodes.averaging)
    loadings = targets.beta_loadings(posterior)
    for run in slices(count, 1 + _SOLVE_FLOATS // max(targets.on_eta.shape)):
        solved = posterior.factor.solve(targets.on_eta[run].T.toarray(order="C"))
        half[:, run] += targets.on_eta @ solved + loadings @ loadings[run].T
    if v_noise is not None:
        half[np.diag_indices(count)] += posterior.noise_at(X) * v_noise
    half /= 2
    return targets.mean(posterior), half + half.T


def sample(
    posterior: Posterior,
    places: Places,
    v_fine: Array,
    n_samples: int,
    random: np.random.RandomState,
    workers: Workers,
) -> Array:
    """Draws of the process, in shape (nodes, fields, samples): β, then η, then the remainders."""
    X, owners, _ = places.spread(posterior)
    (order, n_fields), count, v_fine = posterior.eta.shape, X.shape[0], v_fine[owners]
    width = n_fields * n_samples
    require_memory(
        (count + 4 * order) * width
        + 4 * min(count * width, _SOLVE_FLOATS)
        + _remainder_floats(posterior, count)
        + chunk_floats(posterior, count),
        f"sample_y with n_samples={n_samples:,} on {count:,} points",
        "Draw them in batches, each with its own random_state.",
    )
    posterior = around(posterior, X)
    white_beta = random.standard_normal((len(posterior.beta), width))
    eta_errors = posterior.factor.colour(random.standard_normal((order, width)))

    draws = np.empty((count, n_fields, n_samples))
    flat = draws.reshape(count, width)
    rows_at_once = max(1, min(CHUNK_ROWS // posterior.breadth, _SOLVE_FLOATS // width))

    def fill(run: slice) -> Remainder:
        targets = targets_at(posterior, read(X, run), v_fine[run])
        flat[run] = targets.beta_loadings(posterior) @ white_beta + targets.on_eta @ eta_errors
        draws[run] += targets.mean(posterior)[:, :, None]
        return targets.remainder

    parts = workers.map(fill, slices(count, rows_at_once), "predicting")
    Remainders(posterior, places, parts).add_draws(flat, random)
    return draws


def block_means(
    posterior: Posterior,
    places: Places,
    averaging: Sparse,
    v_fine: Array,
    with_variance: bool,
    workers: Workers,
) -> tuple[Array, Array]:
    """Kriging means of ``averaging @ process``, and their variances if asked for."""
    require_room(posterior, averaging.shape[0], n_results=6)
    count = int(places.n_nodes.sum())
    require_memory(
        with_variance * _remainder_floats(posterior, count),
        f"The standard errors of blocks of {count:,} points",
        "Predict a few blocks at a time, or use fewer points.",
    )
    nodes = places.spread(posterior)
    posterior, averaging = around(posterior, nodes.X), nodes.onto_nodes(averaging)
    blocks, parts = _averaged(posterior, nodes, averaging, v_fine, with_variance, workers)
    if not with_variance:
        return blocks.mean(posterior), np.empty(0)
    variance = Remainders(posterior, places, parts).block_variances(averaging)
    return blocks.mean(posterior), variance + blocks.smooth_variance(posterior)


def _averaged(
    posterior: Posterior,
    nodes: Spread,
    averaging: Sparse,
    v_fine: Array,
    with_variance: bool,
    workers: Workers,
) -> tuple[Targets, Iterator[Remainder]]:
    """Averages of the targets at the nodes, and if asked for the nodes' own remainders."""
    runs = slices(nodes.X.shape[0], max(CHUNK_ROWS // posterior.breadth, 1))
    remainders, v_fine = {}, v_fine[nodes.owners]

    def average(run: slice) -> list[Matrix]:
        targets = targets_at(posterior, read(nodes.X, run), v_fine[run], with_variance)
        if with_variance:
            remainders[run.start] = targets.remainder
        shares = averaging[:, run].tocsr()
        return [shares @ part for part in (targets.offset, targets.on_beta, targets.on_eta)]

    parts = workers.map(average, runs, "predicting")
    offset, on_beta, on_eta = fold(
        parts, lambda one, other: [a + b for a, b in zip(one, other, strict=True)]
    )
    in_order = (remainders.pop(run.start) for run in runs)
    return Targets(offset, on_beta, on_eta, Remainder(np.empty(0), {})), in_order


def _remainder_floats(posterior: Posterior, count: int) -> int:
    """What the remainders of so many targets need together."""
    if (field := posterior.fine_field) is None:
        return 16 * count
    n_places = count + min(count * field.n_neighbours, len(field.spans) + posterior.n_unkept)
    return 12 * field.n_neighbours * count + 100 * n_places
