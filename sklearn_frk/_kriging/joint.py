"""Predictions that involve several places at once: covariances, samples and block means."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._data.keys import cells
from .._data.rows import CHUNK_ROWS, read
from .._data.sites import first_of_runs
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import Workers, fold, slices
from .pointwise import chunk_floats, require_room
from .posterior import Posterior
from .targets import Targets, targets_at

_SOLVE_FLOATS = 2**23  # in the right-hand sides of one solve


def covariance(posterior: Posterior, X: Matrix, v_fine: Array, copies: int) -> tuple[Array, Array]:
    """The kriging mean and the covariance of its errors, of which ``copies`` must fit in memory."""
    count = X.shape[0]
    require_memory(
        (1 + copies) * count**2,
        f"return_cov=True on {count:,} points",
        "Use return_std=True for standard errors, predict_blocks for regional means, or "
        "sample_y for whole fields.",
    )
    targets = targets_at(posterior, read(X, slice(None)), v_fine)
    loadings = targets.beta_loadings(posterior)
    remainders = _remainder_loadings(posterior, X, targets.remainder)
    half = np.empty((count, count))
    for run, solved in _solves(posterior, targets.on_eta):
        shared = (remainders @ remainders[run].T).toarray()
        half[:, run] = (targets.on_eta @ solved + loadings @ loadings[run].T + shared) / 2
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
        + 16 * count
        + chunk_floats(posterior, count),
        f"sample_y with n_samples={n_samples:,} on {count:,} points",
        "Draw them in batches, each with its own random_state.",
    )
    white_beta = random.standard_normal((len(posterior.beta), width))
    eta_errors = posterior.factor.colour(random.standard_normal((order, width)))

    draws, remainder = np.empty((count, n_fields, n_samples)), np.empty(count)
    flat = draws.reshape(count, width)
    rows_at_once = max(1, min(CHUNK_ROWS, _SOLVE_FLOATS // width))

    def fill(run: slice) -> None:
        targets = targets_at(posterior, read(X, run), v_fine[run])
        flat[run] = targets.beta_loadings(posterior) @ white_beta + targets.on_eta @ eta_errors
        draws[run] += targets.mean(posterior)[:, :, None]
        remainder[run] = targets.remainder

    list(workers.map(fill, slices(count, rows_at_once), "predicting"))
    remainders = _remainder_loadings(posterior, X, remainder)
    for run in slices(width, max(1, _SOLVE_FLOATS // count)):
        flat[:, run] += (
            remainders @ random.standard_normal((run.stop - run.start, remainders.shape[1])).T
        )
    return draws


def block_means(
    posterior: Posterior, X: Matrix, averaging: Sparse, v_fine: Array | None, workers: Workers
) -> tuple[Array, Array]:
    """Kriging means of ``averaging @ process``, and their variances if ``v_fine`` is given."""
    require_room(posterior, averaging.shape[0], n_results=6)
    remainder = np.empty(X.shape[0])

    def average(run: slice) -> list[Matrix]:
        targets = targets_at(posterior, read(X, run), None if v_fine is None else v_fine[run])
        remainder[run] = targets.remainder
        shares = averaging[:, run].tocsr()
        return [shares @ part for part in (targets.offset, targets.on_beta, targets.on_eta)]

    parts = workers.map(average, slices(X.shape[0], CHUNK_ROWS), "predicting")
    offset, on_beta, on_eta = fold(
        parts, lambda one, other: [a + b for a, b in zip(one, other, strict=True)]
    )
    blocks = Targets(offset, on_beta, on_eta, np.empty(0))
    if v_fine is None:
        return blocks.mean(posterior), np.empty(0)

    variance = (averaging @ _remainder_loadings(posterior, X, remainder)).power(2).sum(axis=1)
    variance += np.sum(blocks.beta_loadings(posterior) ** 2, axis=1)
    for run, solved in _solves(posterior, on_eta):
        variance[run] += on_eta[run].multiply(solved.T).sum(axis=1)
    return blocks.mean(posterior), variance


def _solves(posterior: Posterior, on_eta: Sparse) -> Iterator[tuple[slice, Array]]:
    """M⁻¹ times the rows of ``on_eta``, a few at a time."""
    for run in slices(on_eta.shape[0], max(1, _SOLVE_FLOATS // max(on_eta.shape))):
        yield run, posterior.factor.solve(on_eta[run].T.toarray(order="C"))


def _remainder_loadings(posterior: Posterior, X: Matrix, variance: Array) -> Sparse:
    """Each row's remainder in terms of one standard normal for each distinct site."""
    columns = posterior.design.columns
    grid = cells(columns.geometry, read(X[:, columns.coordinates], slice(None)))
    order = np.lexsort(grid.T)
    site = np.empty(len(order), dtype=int)
    site[order] = np.cumsum(first_of_runs(grid[order])) - 1
    return sparse.csr_array((np.sqrt(variance), site, np.arange(len(site) + 1)))
