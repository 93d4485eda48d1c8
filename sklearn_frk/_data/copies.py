"""Sites that repeat a neighbour's reading at a slightly different place.

Merged catalogues are full of them. Taken as separate readings, they would prove that there is no
measurement error.
"""

import numpy as np

from .._geometry import Geometry
from .._utils.typing import Array
from .sites import first_of_runs

_CLOSE = 0.05  # of the usual step between sites that differ
_CLOSEST_PAIRS, _ROUNDING_STEPS = 20, 2.5


def is_copy(geometry: Geometry, keys: Array, coordinates: Array, y: Array) -> Array:
    """For rows in the order of their keys, whether each one's site copies an earlier site."""
    opens = first_of_runs(keys)
    starts, none = np.flatnonzero(opens), np.zeros(len(keys), dtype=bool)
    ends = np.hstack([extreme.reduceat(y, starts) for extreme in (np.minimum, np.maximum)])
    ties = ~first_of_runs(ends)[1:]
    if ties.all() or not ties.any():
        return none
    points = geometry.embed(coordinates[starts])
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    limit = _CLOSE * np.median(steps[~ties])
    close = steps < limit
    # Dry days tie at any distance. Copies do so only at close range.
    if not close.any() or ties[close].mean() <= max(0.5, 2 * ties[~close].mean()):
        return none
    if _rounding_explains_ties(ends[:, 0], steps):
        return none
    # By value, so as to reunite copies that the order of the keys has parted.
    order, copies = np.lexsort(ends.T), np.zeros(len(starts), dtype=bool)
    steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
    copies[order[1:]] = ~first_of_runs(ends[order])[1:] & (steps < limit)
    return np.asarray(copies[np.cumsum(opens) - 1])


def _rounding_explains_ties(values: Array, steps: Array) -> bool:
    """Whether the closest sites that differ do so by only a step or two of the last digit."""
    differences = np.abs(np.diff(values))
    closest = differences[steps.argsort(kind="stable")]
    closest = closest[closest > 0][:_CLOSEST_PAIRS]
    last_digit = np.diff(np.unique(values)).min(initial=np.inf)
    return bool(len(closest) and np.median(closest) < _ROUNDING_STEPS * last_digit)
