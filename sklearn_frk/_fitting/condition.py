"""From a model and data to the posterior. Nothing is decided here."""

from .._kriging.neighbourhoods import spans_of
from .._kriging.posterior import Posterior
from .._model.model import Model
from .objective import Objective

_PROBES = 16


def condition(model: Model, objective: Objective) -> tuple[Posterior, float]:
    """Give the posterior at the model's parameters, and their log-likelihood."""
    evaluation = objective.settle(model).evaluation
    solved = evaluation.solved.posterior()
    solution, (design, site_index) = solved.solution, solved.normal_rows()

    points, knots = objective.observations.sample.points, model.knots
    rows = model.basis.matrix(points[:: 1 + len(points) // _PROBES]).toarray().T
    parts = zip(model.terms, evaluation.blocks, knots.runs + knots.effect_runs, strict=False)
    terms = tuple(term.fitted(block, rows[run]) for term, block, run in parts)

    posterior = Posterior(
        model.holding("*").but(terms=terms),
        design,
        solution.prior,
        solution.beta,
        solution.beta_root,
        solution.eta,
        solution.smoothed[:, : len(solution.beta)].copy(),
        solution.precision,
        None if site_index is None else site_index.detached(),
        spans_of(solved.summariser),
    )
    if posterior.fine_field is None:  # otherwise prediction needs a wider pattern
        vars(posterior)["factor"] = solution.factor
    return posterior, solved.value
