"""The predictive distribution of the means over a grid's cells.

A cell that is no wider than the gaps between sites is kriged whole, from one neighbourhood, as in
classical block kriging, and so is any cell where all the sites are its neighbours. Otherwise a
wider one is kriged node by node, as any polygon is.
"""

from functools import cached_property

import numpy as np

from .._data.rows import Rows
from .._data.supports import Supports
from .._geometry import Sphere
from .._geometry.cells import cell_quadrature
from .._geometry.quadrature import STEPS_PER_SPACING
from .._observation.observation_models import Gaussian, LinearPredictor
from .._utils.floats import TINY
from .._utils.typing import Array
from .._utils.workers import Workers
from .distributions import predictive_at
from .nonlinear_predictive import NonlinearPredictive
from .one_column import ColumnPredictive
from .pointwise import krige
from .posterior import Posterior
from .predictive import Predictive
from .targets import PredictionRows, Terrain, node_step

_WIDEST_WHOLE = 1.5 * STEPS_PER_SPACING  # steps
_FEWEST_NODES = 3  # along each side


def predictive_over_cells(
    posterior: Posterior, rows: Rows, sides: Array, workers: Workers, field_shape: tuple[int, ...]
) -> Predictive:
    """The distribution of the mean response over each cell. ``sides`` are in the coordinates."""
    geometry = posterior.design.columns.geometry
    rows = rows.take(slice(None))
    centres = rows.X[:, posterior.design.columns.coordinates]
    steps = _lengths(posterior, centres, sides) * geometry.space.units.min() / node_step(posterior)
    is_gaussian = isinstance(posterior.model.observation, Gaussian)
    is_whole = (is_gaussian and posterior.is_exact) or steps.max() <= _WIDEST_WHOLE
    counts = np.maximum(np.ceil(steps), _FEWEST_NODES).astype(int)
    latitudes = centres[:, 1] if isinstance(geometry.space, Sphere) else None
    cells = Supports(geometry, *cell_quadrature(sides, latitudes, counts, posterior.site_spacing))
    if not is_whole:
        wanted = PredictionRows(rows, cells, Terrain.of(posterior))
        return predictive_at(posterior, wanted, workers, field_shape)
    f = krige(posterior, rows, True, workers, cells)
    if is_gaussian:
        return predictive_at(posterior, PredictionRows(rows), workers, field_shape, kriged=f)
    flat = _SmallCells(posterior, rows, workers, f)
    return ColumnPredictive(flat) if field_shape else flat


def _lengths(posterior: Posterior, centres: Array, sides: Array) -> Array:
    """The greatest length of each of the cells' sides, as the model measures distance."""
    embed = posterior.design.columns.geometry.embed
    sides = np.pad(sides, [(0, 0), (0, 0), (0, centres.shape[1] - sides.shape[2])])
    # A sixth of a side, since one that goes round the globe would end where it starts.
    chords = (embed(centres + side / 6) - embed(centres) for side in sides.swapaxes(0, 1))
    return np.array([6 * np.linalg.norm(chord, axis=1).max() for chord in chords])


class _SmallCells(NonlinearPredictive):
    """The mean response over small cells, by a change of support.

    The response has about the mean that it has at a point, but f varies only as its cell mean does.
    """

    def __init__(
        self, posterior: Posterior, rows: Rows, workers: Workers, over_cells: LinearPredictor
    ) -> None:
        super().__init__(posterior, PredictionRows(rows), workers)
        self._over_cells = over_cells

    @cached_property
    def _at_nodes(self) -> LinearPredictor:
        corrected = super()._at_nodes
        at_centres = self._krige(with_variance=True)
        cells = self._over_cells
        mean = corrected.mean + (cells.mean - at_centres.mean)[:, 0]
        variance = np.maximum(corrected.variance - at_centres.variance + cells.variance, TINY)
        # Near a site the centre is known better than the rest of its cell.
        at_points = corrected._replace(mean=mean, variance=np.maximum(corrected.variance, variance))
        return self._observation.with_variance(at_points, variance)
