"""Kriging of each target on its own, a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.rows import CHUNK_ROWS, Rows
from .._data.site_index import sorted_keys
from .._data.supports import Supports
from .._observation.observation_models import LinearPredictor
from .._utils.memory import require_memory
from .._utils.typing import Array
from .._utils.workers import Workers, slices
from .posterior import Posterior
from .targets import targets_at
from .tile_sites import by_tile

_POINTS_PER_CELL = 8  # that take as much work space


class Components(NamedTuple):
    """The parts of a prediction: x'β, S'η and δ."""

    mean: Array
    basis: Array
    fine_scale: Array


def require_room(posterior: Posterior, count: int, n_results: int = 2) -> None:
    """Refuse results that would not fit in memory, beside the work on one chunk."""
    n_fields = posterior.beta.shape[1]
    require_memory(
        count * (n_results * n_fields + 3) + chunk_floats(posterior, count),
        f"Predicting {n_fields:,} field(s) at {count:,} points",
        "Predict them in batches, or pass a Dask collection to predict.",
    )


def chunk_floats(posterior: Posterior, count: int) -> float:
    """The floats of work space for kriging at ``count`` points, a chunk at a time."""
    basis = posterior.basis
    n_columns = len(posterior.design.rotation) + posterior.beta.shape[1]
    per_point = 8 * basis.functions_per_point + 6 * n_columns + 20
    if posterior.surface is not None:
        per_point += 4 * posterior.surface.basis.functions_per_point
    field = posterior.fine_field
    if field is not None:
        per_point += 12 * field.n_neighbours + 6 * basis.widened(field.radius).functions_per_point
    return float(min(count, CHUNK_ROWS // posterior.neighbour_multiple) * per_point)


def krige(
    posterior: Posterior,
    rows: Rows,
    with_variance: bool,
    workers: Workers,
    cells: Supports | None = None,
) -> LinearPredictor:
    """The kriging mean, with a column for each field. The variances are empty unless asked for.

    They are those of the means over any small ``cells`` about the rows.
    """
    require_room(posterior, len(rows))
    mean = np.empty((len(rows), posterior.beta.shape[1]))
    n_variances = len(rows) if with_variance else 0
    variance = np.empty(n_variances)
    noise = np.empty(n_variances)

    def fill(local: Posterior, index: Array, chunk: Rows) -> None:
        targets = targets_at(local, chunk, with_variance, cells=cells and cells[index])
        mean[index] = targets.mean(posterior)
        if with_variance:
            variance[index] = targets.smooth_variance(posterior) + targets.remainder.variance
            noise[index] = targets.noise

    _for_each_chunk(fill, posterior, rows, workers, 1 if cells is None else _POINTS_PER_CELL)
    return LinearPredictor(mean, variance, noise)


def components(posterior: Posterior, rows: Rows, workers: Workers) -> Components:
    """The kriging mean, split into x'β, S'η and δ."""
    require_room(posterior, len(rows), n_results=3)
    parts = Components(*np.empty((3, len(rows), posterior.beta.shape[1])))
    design = posterior.design

    def fill(local: Posterior, index: Array, chunk: Rows) -> None:
        chunk = posterior.as_extrapolated(chunk)
        regressors = posterior.regressors_at(chunk)
        (S,) = design.columns.nodes(chunk).matrices(posterior.basis)
        targets = targets_at(local, chunk, with_variance=False)
        parts.mean[index] = regressors @ (design.least_squares + posterior.beta)
        parts.basis[index] = S @ posterior.eta
        # Term by term, so that a white δ is exactly zero at new sites.
        parts.fine_scale[index] = (
            (targets.offset - regressors @ design.least_squares)
            + (targets.on_beta - regressors) @ posterior.beta
            + (targets.on_eta - S) @ posterior.eta
        )

    _for_each_chunk(fill, posterior, rows, workers)
    return parts


def _for_each_chunk(
    fill: Callable[[Posterior, Array, Rows], None],
    posterior: Posterior,
    rows: Rows,
    workers: Workers,
    row_size: int = 1,
) -> None:
    """Call ``fill`` on chunks that are compact in space, and so need little of the factor.

    It gets a posterior that has the sites near the chunk, the chunk's positions, and its rows.
    A row takes the work space of ``row_size`` points.
    """
    order = np.arange(len(rows))
    run_length = max(CHUNK_ROWS // posterior.neighbour_multiple // row_size, 1)
    if len(order) > run_length:
        _, order = sorted_keys(posterior.design, rows, workers)

    def fill_run(run: slice) -> None:
        chunk = rows.take(order[run])
        for local, in_tile in by_tile(posterior, chunk):
            fill(local, order[run][in_tile], chunk.take(in_tile))

    runs = slices(len(order), run_length)
    list(workers.map(fill_run, runs, "predicting"))
