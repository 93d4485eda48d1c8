"""Predictions that involve several targets at once: covariances, samples and block means."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from .._data.rows import CHUNK_ROWS
from .._observation.observation_models import LinearPredictor
from .._utils.memory import fits_in_memory, require_memory
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import SERIAL, Workers, fold, slices
from .pointwise import chunk_floats, krige, require_room
from .posterior import Posterior
from .remainders import Remainders, joint_neighbours
from .targets import NodeRows, PredictionRows, Remainder, Targets, targets_at
from .tile_sites import with_sites_near

_NODES_AT_ONCE = 2**14
_SOLVE_FLOATS = 2**23  # in the right-hand sides of one solve


def marginals(
    posterior: Posterior, wanted: PredictionRows, with_variance: bool, workers: Workers
) -> LinearPredictor:
    """The kriging mean and variance of each row, which may be a mean over an area.

    The variances are empty unless asked for.
    """
    if wanted.supports is None:
        return krige(posterior, wanted.rows, with_variance, workers)
    mean = np.empty((len(wanted), posterior.beta.shape[1]))
    variance = np.empty(len(wanted) if with_variance else 0)

    def store(positions: Array, own_mean: Array, own_variance: Array) -> None:
        mean[positions] = own_mean
        if with_variance:
            variance[positions] = own_variance

    def krige_areas(positions: Array) -> None:
        identity = sparse.eye_array(len(positions), format="csc")
        areas = wanted[positions]
        store(positions, *block_means(posterior, areas, identity, with_variance, SERIAL))

    whole = np.flatnonzero(wanted.is_whole)
    if len(whole):
        kriged = krige(posterior, wanted.rows.take(whole), with_variance, workers)
        store(whole, kriged.mean, kriged.variance)
    list(workers.map(krige_areas, wanted.area_batches(_NODES_AT_ONCE), "predicting"))
    noise = posterior.noise_at(wanted.rows) if with_variance else np.empty(0)
    return LinearPredictor(mean, variance, noise)


def covariance(
    posterior: Posterior, wanted: PredictionRows, include_noise: bool
) -> tuple[Array, Array]:
    """The kriging mean and the covariance of its errors, with ε if asked for."""
    count = len(wanted)
    n_nodes = int(wanted.n_nodes.sum())
    n_floats = (1 + posterior.beta.shape[1]) * count**2 + _remainder_floats(posterior, n_nodes)
    if wanted.supports is not None:
        n_floats += 3 * count * (count if posterior.fine_field is None else n_nodes)
    require_memory(
        n_floats,
        f"return_cov=True on {count:,} points",
        "Use return_std=True for standard errors, predict_blocks for regional means, or "
        "sample_y for whole fields.",
    )
    rows = wanted.rows.take(slice(None))
    nodes = wanted.nodes(posterior.design.columns)
    posterior = with_sites_near(posterior, nodes.rows)
    if nodes.averaging is None:
        targets = targets_at(posterior, rows)
        remainders = Remainders(posterior, wanted, [targets.remainder])
        matrix = np.empty((count, count))
        for run in slices(count, 1 + _SOLVE_FLOATS // count):
            matrix[:, run] = remainders.covariances(run)
    else:
        targets, parts = _averaged(posterior, nodes, nodes.averaging, True, SERIAL)
        matrix = Remainders(posterior, wanted, parts).block_covariances(nodes.averaging)
    loadings = targets.beta_loadings(posterior)
    for run in slices(count, 1 + _SOLVE_FLOATS // max(targets.on_eta.shape)):
        solved = posterior.factor.solve(targets.on_eta[run].T.toarray(order="C"))
        matrix[:, run] += targets.on_eta @ solved + loadings @ loadings[run].T
    if include_noise:
        matrix[np.diag_indices(count)] += posterior.noise_at(rows) / rows.weight
    matrix /= 2
    return targets.mean(posterior), matrix + matrix.T  # exactly symmetric


def samples(
    posterior: Posterior,
    wanted: PredictionRows,
    n_samples: int,
    randoms: Sequence[np.random.RandomState],
    workers: Workers,
) -> Iterator[Array]:
    """A batch of draws of the process from each generator, in shape (nodes, fields, samples).

    The kriging weights and the remainders' factor are computed once for all the batches.
    """
    rows = wanted.nodes(posterior.design.columns).rows
    order, n_fields = posterior.eta.shape
    count = len(rows)
    width = n_fields * n_samples
    n_floats = (
        (count + 4 * order) * width
        + 4 * min(count * width, _SOLVE_FLOATS)
        + _remainder_floats(posterior, count)
        + chunk_floats(posterior, count)
    )
    require_memory(
        n_floats,
        f"sample_y with n_samples={n_samples:,} on {count:,} points",
        "Draw them in batches, each with its own random_state.",
    )
    posterior = with_sites_near(posterior, rows)
    run_length = min(CHUNK_ROWS // posterior.neighbour_multiple, _SOLVE_FLOATS // width)
    runs = slices(count, max(run_length, 1))
    kept: dict[int, tuple[Targets, Array, Array]] = {}
    kept_floats = len(runs) * chunk_floats(posterior, count)
    keeps_targets = len(randoms) > 1 and fits_in_memory(n_floats + kept_floats)

    def prepared(run: slice) -> tuple[Targets, Array, Array]:
        targets = targets_at(posterior, rows.take(run))
        return targets, targets.mean(posterior), targets.beta_loadings(posterior)

    def fill(draws: Array, white_beta: Array, eta_errors: Array, run: slice) -> Remainder:
        targets, mean, on_beta = kept.get(run.start) or prepared(run)
        if keeps_targets:
            kept[run.start] = targets, mean, on_beta
        flat = draws.reshape(count, width)
        flat[run] = on_beta @ white_beta + targets.on_eta @ eta_errors
        draws[run] += mean[:, :, None]
        return targets.remainder

    remainders = None
    for random in randoms:
        white_beta = random.standard_normal((len(posterior.beta), width))
        eta_errors = posterior.factor.colour(random.standard_normal((order, width)))
        draws = np.empty((count, n_fields, n_samples))
        parts = list(workers.map(partial(fill, draws, white_beta, eta_errors), runs, "predicting"))
        if remainders is None:
            remainders = Remainders(posterior, wanted, parts)
        del parts  # frees memory for the draws
        remainders.add_draws(draws.reshape(count, width), random)
        yield draws


def block_means(
    posterior: Posterior,
    wanted: PredictionRows,
    averaging: Sparse,
    with_variance: bool,
    workers: Workers,
) -> tuple[Array, Array]:
    """Kriging means of ``averaging @ process``, and their variances if asked for."""
    require_room(posterior, averaging.shape[0], n_results=6)
    if with_variance:
        count = int(wanted.n_nodes.sum())
        require_memory(
            _remainder_floats(posterior, count),
            f"The standard errors of blocks of {count:,} points",
            "Predict a few blocks at a time, or use fewer points.",
        )
    nodes = wanted.nodes(posterior.design.columns)
    posterior = with_sites_near(posterior, nodes.rows)
    averaging = nodes.onto_nodes(averaging)
    blocks, parts = _averaged(posterior, nodes, averaging, with_variance, workers)
    if not with_variance:
        return blocks.mean(posterior), np.empty(0)
    variance = Remainders(posterior, wanted, parts).block_variances(averaging)
    return blocks.mean(posterior), variance + blocks.smooth_variance(posterior)


def _averaged(
    posterior: Posterior, nodes: NodeRows, averaging: Sparse, with_variance: bool, workers: Workers
) -> tuple[Targets, Iterator[Remainder]]:
    """Averages of the targets at the nodes, and if asked for the nodes' own remainders."""
    runs = slices(len(nodes.rows), max(CHUNK_ROWS // posterior.neighbour_multiple, 1))
    remainders = {}

    def average(run: slice) -> list[Matrix]:
        targets = targets_at(posterior, nodes.rows.take(run), with_variance)
        if with_variance:
            remainders[run.start] = targets.remainder
        shares = averaging[:, run].tocsr()
        return [shares @ part for part in (targets.offset, targets.on_beta, targets.on_eta)]

    parts = workers.map(average, runs, "predicting")
    offset, on_beta, on_eta = fold(parts, lambda one, other: list(map(operator.add, one, other)))
    in_order = (remainders.pop(run.start) for run in runs)
    return Targets(offset, on_beta, on_eta, Remainder(np.empty(0), {})), in_order


def _remainder_floats(posterior: Posterior, count: int) -> int:
    """The floats of work space for the joint remainders of ``count`` targets."""
    field = posterior.fine_field
    if field is None:
        return 16 * count
    n_points = count + min(count * field.n_neighbours, len(field.spans) + posterior.n_unkept)
    vecchia_floats = (10 + 2 * joint_neighbours(field.correlation)) * n_points
    if posterior.is_exact:
        return 2 * field.n_neighbours**2 + vecchia_floats
    return 12 * field.n_neighbours * count + vecchia_floats
