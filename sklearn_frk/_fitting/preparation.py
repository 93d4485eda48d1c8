"""The steps that turn training rows into the data of a model, before anything is estimated."""

from .._data.observations import Observations
from .choices.cross_fitting import with_learner
from .choices.effect_terms import with_effects
from .choices.field_scales import with_field_scales
from .choices.power import with_best_power
from .choices.replicates import with_rounded_replicates
from .choices.weights import with_weight_unit
from .settings import Settings


def prepare_data(data: Observations, settings: Settings) -> Observations:
    """Scale a family's weights, fit any transform of y and any learner, and make the effects."""
    data = with_rounded_replicates(with_weight_unit(data))
    data = with_best_power(data, settings)
    data = with_effects(with_learner(data, settings), settings)
    return with_field_scales(data, settings)
