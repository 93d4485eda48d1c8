"""Whether δ is white or correlated, and how smooth: the rules behind ``fine_scale="auto"``."""

from dataclasses import replace

import numpy as np

from ..._basis.bisquare import Knots
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._statistics.sufficient import Nugget
from ..._utils.memory import fits_in_memory, require_memory
from ..._utils.typing import Array
from ..._utils.warning import warn
from ..likelihood import Solution
from ..outcome import Settings
from .pilot import Pilot

# δ stays white unless the knots would miss more detail than these shares of the noise: if the field
# were as rough as it can be, and at the smoothest that the data allow.
_AT_WORST, _AT_BEST = 0.5, 0.1
# In log-likelihood: what counts as evidence for a field, and for a change of its smoothness.
_FIELD_GAIN, _SMOOTHNESS_GAIN = 5.0, 2.0
USUAL_SMOOTHNESS = 1.5  # every fit starts from the middle one
# Beyond so many knots, by dimension, a correlated δ would fill the factor in too much.
_MOST_KNOTS = {1: np.inf, 2: 60_000, 3: 6_000}


def is_correlated(
    observations: Observations, settings: Settings, pilot: Pilot, knots: Knots
) -> bool:
    """Whether δ is to be a Matérn field, or a white δ on these knots is to serve."""
    if settings.has_white_delta:
        return False
    n_sites, is_local = observations.totals.n_sites, observations.source.site_index is not None
    n_floats = n_sites * (45 + 3 * observations.sample.table.shape[1])
    n_floats += min(n_sites, 50_000) * 30 * observations.n_fields  # for the derivatives
    # Only δ can vary in space and time together, or tie a map to its areas' means.
    is_needed = bool(observations.geometry.further) or observations.sample.supports is not None
    if is_needed and settings.fine_scale is None and not is_local:
        raise ValueError(
            "Variation in both space and time, or height, is predicted from the training rows "
            "nearby, and a model fitted on Dask keeps no rows. Fit on NumPy or memory-mapped "
            "arrays, or use fine_scale='white' for a lasting pattern and a shared course alone."
        )
    if settings.fine_scale == "matern" or is_needed:
        if not is_local:
            raise ValueError(
                "fine_scale='matern' predicts from the training rows near each place, and a model "
                "fitted on Dask keeps no rows. Use fine_scale='white', or fit on NumPy or "
                "memory-mapped arrays."
            )
        request = f"fine_scale='matern' on {n_sites:,} sites"
        require_memory(n_floats, request, "Use fine_scale='white', or fit regions separately.")
        return True
    if not is_local or (settings.n_knots or 0) > _MOST_KNOTS[observations.geometry.dimension]:
        return False

    # Knots that follow survey lines may be close together, and still miss what lies between them.
    spacing = max(knots.resolutions[-1].spacing, 2 * observations.footprint.usual_distance)

    def is_missed(nugget: Nugget, share: float) -> bool:
        fine, noise = observations.totals.usual_v * nugget[:2]
        return bool(fine * _unresolved(nugget, spacing) > share * noise)

    # The roughest field leaves the most unresolved, so noisy data need only this one fit.
    if not is_missed(pilot.fit(0.5).nugget, _AT_WORST):
        return False
    best = pilot.fit(max(pilot.plausible_smoothnesses(_FIELD_GAIN)))
    if not is_missed(best.nugget, _AT_BEST) or best.gain < _FIELD_GAIN:
        return False
    if not fits_in_memory(n_floats):
        warn(
            f"The data have detail finer than the knots, but {n_sites:,} sites are too many for a "
            "correlated fine scale, so it counts as noise. Fit regions separately to keep it."
        )
        return False
    return True


def other_smoothness(pilot: Pilot, solution: Solution) -> Nugget | None:
    """δ + ε of another smoothness, if a pilot fit suggests one.

    A pilot fit to what the mesh leaves is the fairer, but it leans to the smoothness that the mesh
    was fitted with. So the fit of δ alone is heard too, although that must explain long ranges.
    """
    # The residuals of η's posterior mean would be too small, so η is drawn.
    white = np.random.RandomState(0).standard_normal(solution.eta.shape)
    eta = solution.eta + solution.factor.colour(white)

    def explained(sites: Sites) -> Array:
        return np.asarray(sites.nodes.matrices(solution.basis)[0] @ eta)

    for fits in (pilot.less(explained), pilot):
        # Where the map's scale cannot tell two apart, all the sites decide.
        best = max(fits.plausible_smoothnesses(_SMOOTHNESS_GAIN), key=lambda nu: fits.fit(nu).value)
        gains = [
            fits.fit(best, scale).value - fits.fit(USUAL_SMOOTHNESS, scale).value
            for scale in (True, False)
        ]
        if max(gains) > _SMOOTHNESS_GAIN:
            return fits.fit(best).nugget
    return None


def _unresolved(nugget: Nugget, spacing: float) -> float:
    """The share of δ's variance halfway between knots that its values at four in a row leave."""
    assert nugget.correlation is not None
    correlation = replace(nugget.correlation, stretch=np.zeros(0), axes=np.eye(1))
    places = correlation.places(spacing * np.array([[0], [-0.5], [0.5], [-1.5], [1.5]]), 1.0)
    rows, _ = correlation.conditionals(places, np.arange(5, dtype=np.int32)[None])
    return float(rows[0, 0] ** -2)
