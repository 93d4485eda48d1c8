"""Which model to fit, and where its estimation starts.

Each stage takes a model and returns one. docs/method.md says what each of them buys.
"""

from .._model.model import BANDWIDTHS, Model
from .._model.variogram import Variogram
from .choices.anisotropy import isotropic_unless_rejected
from .choices.bandwidth import at_the_best_peak_in_b
from .choices.fine_scale import without_unproven_noise
from .choices.first_model import first_model
from .choices.given import from_variogram, transferred
from .choices.local_variance import with_local_variance
from .estimate import estimate
from .objective import Objective
from .settings import Settings

_SAMPLE_SITES = 25_000


def choose(objective: Objective, settings: Settings) -> Model:
    """Choose the terms, and settle on a sample all that need not be estimated from every site."""
    data = objective.observations
    if isinstance(settings.covariance, Model):
        return transferred(settings.covariance, data)
    if isinstance(settings.covariance, Variogram):
        model = from_variogram(settings.covariance, data, settings)
    else:
        model = first_model(data, settings)
    if not model.free():
        return model

    sample = _on_a_sample(model, objective)
    model = at_the_best_peak_in_b(model, sample)
    if settings.anisotropy is None:
        model = isotropic_unless_rejected(model, sample, n_steps=2)
    model = without_unproven_noise(model, sample, settings)
    if settings.local_variance is not False:
        model = with_local_variance(model, sample, objective, settings)
    return model if sample is objective else _handed_over(model, sample, objective)


def _on_a_sample(model: Model, objective: Objective) -> Objective:
    """The objective on a sample of the sites, or the same one if they are not many."""
    if not model.likelihood.is_normal:
        return objective
    # The patches keep the near pairs that a correlated δ is learnt from.
    is_correlated = model.errors.correlation is not None
    count = max(_SAMPLE_SITES, (3 if is_correlated else 10) * len(model.knots))
    sample = objective.observations.thinned(count, with_patches=is_correlated)
    return objective if sample is objective.observations else objective.on(sample)


def _handed_over(model: Model, sample: Objective, objective: Objective) -> Model:
    """Converge on the sample, and spare what passes over all the sites can be spared."""
    model = estimate(model, sample)
    objective.take_over(sample)
    if model.errors.correlation is not None:
        # Each new δ or b would cost a pass, and the sample has fixed them well. K needs only one.
        return model.holding("delta.*", "noise.*", BANDWIDTHS)
    if not model.has_free_b:
        return model
    objective.settle(model)  # this pass serves every step that holds b
    return model.at(estimate(model.holding(BANDWIDTHS), objective).values("*"))
