"""Predictions that involve several places at once: covariances, samples and block means."""

from collections.abc import Iterator

import numpy as np

from .._data.rows import CHUNK_ROWS, read
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import Workers, fold, slices
from .pointwise import chunk_floats, require_room
from .posterior import Posterior
from .remainders import Remainders
from .targets import Remainder, Targets, targets_at

_SOLVE_FLOATS = 2**23  # in the right-hand sides of one solve


def covariance(
    posterior: Posterior, X: Matrix, v_fine: Array, v_noise: Array | None
) -> tuple[Array, Array]:
    """The kriging mean and the covariance of its errors, with ε if ``v_noise`` is given."""
    count = X.shape[0]
    require_memory(
        (1 + posterior.beta.shape[1]) * count**2 + _remainder_floats(posterior, count),
        f"return_cov=True on {count:,} points",
        "Use return_std=True for standard errors, predict_blocks for regional means, or "
        "sample_y for whole fields.",
    )
    targets = targets_at(posterior, read(X, slice(None)), v_fine)
    loadings = targets.beta_loadings(posterior)
    remainders = Remainders(posterior, X, [targets.remainder])
    half = np.empty((count, count))
    for run, solved in _solves(posterior, targets.on_eta):
        shared = remainders.covariances(run)
        half[:, run] = (targets.on_eta @ solved + loadings @ loadings[run].T + shared) / 2
    if v_noise is not None:
        half[np.diag_indices(count)] += targets.noise * v_noise / 2
    return targets.mean(posterior), half + half.T


def sample(
    posterior: Posterior,
    X: Matrix,
    v_fine: Array,
    n_samples: int,
    random: np.random.RandomState,
    workers: Workers,
) -> Array:
    """Draws of the process, in shape (places, fields, samples): β, then η, then the remainders."""
    (order, n_fields), count = posterior.eta.shape, X.shape[0]
    width = n_fields * n_samples
    require_memory(
        (count + 4 * order) * width
        + 4 * min(count * width, _SOLVE_FLOATS)
        + _remainder_floats(posterior, count)
        + chunk_floats(posterior, count),
        f"sample_y with n_samples={n_samples:,} on {count:,} points",
        "Draw them in batches, each with its own random_state.",
    )
    white_beta = random.standard_normal((len(posterior.beta), width))
    eta_errors = posterior.factor.colour(random.standard_normal((order, width)))

    draws = np.empty((count, n_fields, n_samples))
    flat = draws.reshape(count, width)
    rows_at_once = max(1, min(CHUNK_ROWS, _SOLVE_FLOATS // width))

    def fill(run: slice) -> Remainder:
        targets = targets_at(posterior, read(X, run), v_fine[run])
        flat[run] = targets.beta_loadings(posterior) @ white_beta + targets.on_eta @ eta_errors
        draws[run] += targets.mean(posterior)[:, :, None]
        return targets.remainder

    parts = workers.map(fill, slices(count, rows_at_once), "predicting")
    Remainders(posterior, X, parts).add_draws(flat, random)
    return draws


def block_means(
    posterior: Posterior,
    X: Matrix,
    averaging: Sparse,
    v_fine: Array,
    with_variance: bool,
    workers: Workers,
) -> tuple[Array, Array]:
    """Kriging means of ``averaging @ process``, and their variances if asked for."""
    require_room(posterior, averaging.shape[0], n_results=6)
    request = f"The standard errors of blocks of {X.shape[0]:,} points"
    n_floats = with_variance * _remainder_floats(posterior, X.shape[0])
    require_memory(n_floats, request, "Predict a few blocks at a time, or use fewer points.")
    runs, remainders = slices(X.shape[0], CHUNK_ROWS), {}

    def average(run: slice) -> list[Matrix]:
        targets = targets_at(posterior, read(X, run), v_fine[run], with_variance)
        if with_variance:
            remainders[run.start] = targets.remainder
        shares = averaging[:, run].tocsr()
        return [shares @ part for part in (targets.offset, targets.on_beta, targets.on_eta)]

    parts = workers.map(average, runs, "predicting")
    offset, on_beta, on_eta = fold(
        parts, lambda one, other: [a + b for a, b in zip(one, other, strict=True)]
    )
    blocks = Targets(offset, on_beta, on_eta, Remainder(np.empty(0), {}))
    if not with_variance:
        return blocks.mean(posterior), np.empty(0)

    in_order = (remainders.pop(run.start) for run in runs)
    variance = Remainders(posterior, X, in_order).block_variances(averaging)
    variance += np.sum(blocks.beta_loadings(posterior) ** 2, axis=1)
    for run, solved in _solves(posterior, on_eta):
        variance[run] += on_eta[run].multiply(solved.T).sum(axis=1)
    return blocks.mean(posterior), variance


def _solves(posterior: Posterior, on_eta: Sparse) -> Iterator[tuple[slice, Array]]:
    """M⁻¹ times the rows of ``on_eta``, a few at a time."""
    for run in slices(on_eta.shape[0], max(1, _SOLVE_FLOATS // max(on_eta.shape))):
        yield run, posterior.factor.solve(on_eta[run].T.toarray(order="C"))


def _remainder_floats(posterior: Posterior, count: int) -> int:
    """What the remainders of so many targets need together."""
    if (field := posterior.fine_field) is None:
        return 16 * count
    n_places = count + min(count * field.n_neighbours, len(field.spans))
    return 12 * field.n_neighbours * count + 100 * n_places
