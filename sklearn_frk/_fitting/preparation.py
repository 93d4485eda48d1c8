"""The steps that turn training rows into the data of a model, before anything is estimated."""

from .._data.observations import Observations
from .choices.cross_fitting import with_learner
from .choices.effect_terms import with_effects
from .choices.field_scales import with_field_scales
from .choices.power import with_best_power
from .choices.replicates import with_rounded_replicates
from .choices.shared_values import with_shared_values
from .choices.weights import with_weight_unit
from .settings import Settings


def prepare_data(data: Observations, settings: Settings) -> Observations:
    """Read the weights and ties, fit any transform and learner, and make the effects and scales."""
    data = with_rounded_replicates(with_weight_unit(data))
    data = with_shared_values(with_best_power(data, settings), settings)
    data = with_effects(with_learner(data, settings), settings)
    return with_field_scales(data, settings)
