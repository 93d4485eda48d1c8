"""The gradient and the average information of the restricted likelihood, for a Matérn K.

Parameters come in the order: the nugget's, each resolution's log b, each block's own.
With P the REML projection, the average information is ½ uᵢ'P uⱼ for uᵢ = ∂ᵢΣ P y. Every uᵢ
is a combination of the columns of S, Ṡ and Z, apart from a vector v that the nugget accounts
for, so the sufficient statistics give it too.
In b alone, a Gauss–Newton form stands in for it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..._covariance.autoregression import Autoregression
from ..._covariance.field import MaternField
from ..._utils.typing import Array
from ..likelihood import Solution
from .nugget_score import NuggetScore

Block: TypeAlias = Autoregression | MaternField  # of K: the effects, then the resolutions


def restricted_derivatives(
    solution: Solution, blocks: Sequence[Block], nugget: NuggetScore
) -> tuple[Array, Array]:
    """The exact gradient, and the average information. Those in b are zero without Ṡ."""
    blocks_and_runs = list(zip(blocks, _runs_of_blocks(solution), strict=True))

    def second_order() -> tuple[Array, list[Array]]:
        responses = [block.responses(solution.eta[run]) for block, run in blocks_and_runs]
        return _average_information(solution, responses, nugget), responses

    tasks: list[Callable[[], Any]] = [partial(_gradient, solution, blocks, nugget), second_order]
    gradient, (information, responses) = solution.observations.workers.together(*tasks)
    if nugget.adjoint is not None:
        pull = solution.covariance.precision @ nugget.adjoint
        pairs = zip(blocks_and_runs, responses, strict=True)
        through_mode = np.concatenate([pull[run] @ part[:, :, 0] for (_, run), part in pairs])
        gradient[-len(through_mode) :] += through_mode
    own = slice(len(nugget.gradient))
    information[own, own] += solution.beta.shape[1] * nugget.information
    return gradient, information


def _gradient(solution: Solution, blocks: Sequence[Block], nugget: NuggetScore) -> Array:
    moments, runs = solution.statistics.moments, solution.basis.knots.runs
    n_fields, mixture = solution.beta.shape[1], solution.mixture
    spread = solution.smoothed @ mixture
    by_b = np.zeros(len(runs))
    if solution.summariser.with_slopes:
        terms = np.sum(spread * (moments.dz @ mixture - moments.ds @ spread), axis=1) / n_fields
        terms += nugget.by_b - solution.factor.trace_terms(moments.ds)
        by_b = np.array([terms[run].sum() for run in runs])
    by_block = [
        block.score(solution.factor, run.start, spread[run] / np.sqrt(n_fields))
        for block, run in zip(blocks, _runs_of_blocks(solution), strict=True)
    ]
    return np.asarray(n_fields * np.concatenate([nugget.gradient, by_b, *by_block]))


def _runs_of_blocks(solution: Solution) -> list[slice]:
    return [*solution.basis.knots.effect_runs, *solution.basis.knots.runs]


def _average_information(solution: Solution, responses: list[Array], nugget: NuggetScore) -> Array:
    moments, runs, eta = solution.statistics.moments, solution.basis.knots.runs, solution.eta
    n_own = len(nugget.gradient)
    with_slopes = solution.summariser.with_slopes
    starts = n_own + len(runs) + np.cumsum([0] + [part.shape[1] for part in responses])

    # u = S on_s + Ṡ on_d + Z on_z, in shape (columns, parameters, fields)
    on_s, on_d = np.zeros((2, len(eta), starts[-1], eta.shape[1]))
    on_z = np.zeros((len(moments.zz), *on_s.shape[1:]))
    on_s[:, :n_own], on_z[:, :n_own] = nugget.on_s, nugget.on_z
    for index, run in enumerate(_runs_of_blocks(solution)):
        on_s[run, starts[index] : starts[index + 1]] = responses[index]
    for index, run in enumerate(runs):
        on_d[run, n_own + index] = eta[run]
    zv, sv, dv = map(np.zeros_like, (on_z, on_s, on_d))
    zv[:, :n_own], sv[:, :n_own], dv[:, :n_own] = nugget.products
    on_s, on_d, on_z, zv, sv, dv = (
        part.reshape(len(part), -1) for part in (on_s, on_d, on_z, zv, sv, dv)
    )

    def inner(left: Array, right: Array) -> Array:  # summed over the fields
        shape = (len(left), starts[-1], eta.shape[1])
        return np.tensordot(left.reshape(shape), right.reshape(shape), ([0, 2], [0, 2]))

    total = np.zeros((starts[-1], starts[-1]))
    if with_slopes:
        # For b, u is Ṡη + S K Ṡ'Py. Where the basis misfits, the second term grows with n and
        # would freeze b. The model makes the two alike, so the first stands in for it: through
        # its projection on S, and through what that projection leaves over.
        sd, dd = moments.ds.T @ on_d, moments.dd @ on_d
        projection = solution.factor.solve(sd)
        on_s = on_s + projection
        total += inner(on_d, dd) - inner(projection, 2 * sd - moments.ss @ projection)
        total += inner(on_d, dd + moments.dz @ on_z + 2 * dv) + inner(sd, on_s)
    su = moments.ss @ on_s + moments.sz @ on_z + sv  # S'Wu
    zu = moments.sz.T @ on_s + moments.zz @ on_z + zv  # Z'Wu
    if with_slopes:
        su, zu = su + sd, zu + moments.dz.T @ on_d
    total += inner(sv, on_s) + inner(zv, on_z)
    p = len(solution.beta)
    xu = solution.beta_root.T @ (zu[:p] - solution.smoothed[:, :p].T @ su)
    total += inner(on_s - solution.factor.solve(su), su) + inner(on_z, zu) - inner(xu, xu)
    return np.asarray((total + total.T) / 4)
