"""Estimation on a sample of the sites, which spares most passes over a large data set."""

from ..._model.model import BANDWIDTHS, Model
from ..estimate import estimate
from ..objective import Objective

_SAMPLE_SITES = 25_000


def on_a_sample(model: Model, objective: Objective) -> Objective:
    """The objective on a sample of the sites, or the same one if they are not many."""
    if not model.observation.is_normal:
        return objective
    # The patches keep the near pairs that a correlated δ is learnt from.
    is_correlated = model.errors.correlation is not None
    count = max(_SAMPLE_SITES, (3 if is_correlated else 10) * len(model.knots))
    sample = objective.observations.thinned(count, with_patches=is_correlated)
    return objective if sample is objective.observations else objective.on(sample)


def converged_on_sample(model: Model, sample: Objective, objective: Objective) -> Model:
    """Converge on the sample, and spare what passes over all the sites can be spared."""
    if sample is objective:
        return model
    model = estimate(model, sample)
    objective.take_over(sample)
    if model.errors.correlation is not None:
        # Each new δ or b would cost a pass, and the sample has fixed them well. K needs only one.
        return model.holding("delta.*", "noise.*", BANDWIDTHS)
    if not model.has_free_b:
        return model
    objective.settle(model)  # this pass serves every step that holds b
    return model.at(estimate(model.holding(BANDWIDTHS), objective).values("*"))
