"""The posterior of a fitted model given the data."""

from dataclasses import replace

from .._kriging.neighbourhoods import spans_of
from .._kriging.posterior import Posterior
from .._model.fine_scale.correlated import CorrelatedSummariser
from .._model.fine_scale.fine_scale import Summariser
from .._model.fine_scale.tiles import TiledSummariser
from .._model.model import Model
from .estimate import Objective

_PROBES = 16


def condition(model: Model, objective: Objective) -> tuple[Posterior, float]:
    """Return the posterior at the model's parameters, and their log-likelihood."""
    evaluation = objective.settle(model).evaluation
    solved = evaluation.solved.posterior()
    solution, (design, site_index) = solved.solution, solved.normal_rows()

    points, knots = objective.observations.sample.points, model.knots
    rows = model.basis.matrix(points[:: 1 + len(points) // _PROBES]).toarray().T
    parts = zip(model.terms, evaluation.blocks, knots.runs + knots.effect_runs, strict=False)
    terms = tuple(term.fitted(block, rows[run]) for term, block, run in parts)

    posterior = Posterior(
        model.holding("*").replace(terms=terms),
        design,
        solution.prior,
        solution.beta,
        solution.beta_root,
        solution.eta,
        solution.smoothed[:, : len(solution.beta)].copy(),
        solution.precision,
        None if site_index is None else site_index.detached(),
    )
    if model.errors.correlation is None:  # otherwise prediction needs a wider pattern
        vars(posterior)["factor"] = solution.factor
        return posterior, solved.value
    return _with_sites(posterior, solved.summariser, objective), solved.value


def _with_sites(
    posterior: Posterior, summariser: Summariser | None, objective: Objective
) -> Posterior:
    """Add what a correlated δ is kriged from: tiles, or the sites if no rows are kept."""
    if isinstance(summariser, TiledSummariser):
        sites, widths = summariser.coarsest()
        n_unkept = objective.observations.totals.n_sites - len(sites)
        posterior = replace(posterior, n_unkept=n_unkept, tiles=summariser.tiles)
    else:
        assert isinstance(summariser, CorrelatedSummariser)
        sites, widths = summariser.ordered.sites, summariser.ordered.ordering.widths
        if posterior.site_index is None and posterior.surface is not None:
            sites = objective.observations.gathered()  # unscaled: kriging applies the surface
    kept_sites = sites if posterior.site_index is None else None
    return replace(posterior, spans=spans_of(sites, widths), kept_sites=kept_sites)
