"""The gradient and the average information of the restricted likelihood, for a Matérn K.

Parameters come in the order: log σδ², log σε², each resolution's log b, each field's own.
With P the REML projection, the average information is ½ uᵢ'P uⱼ for uᵢ = ∂ᵢΣ P y. Every uᵢ
is a combination of the columns of S, Ṡ and Z, so the sufficient statistics give it too. In b
alone, a Gauss–Newton form stands in for it.
"""

from collections.abc import Sequence

import numpy as np

from ..._covariance.field import MaternField
from ..._utils.typing import Array
from ..likelihood import Solution


def restricted_derivatives(
    solution: Solution, fields: Sequence[MaternField]
) -> tuple[Array, Array]:
    """The exact gradient, and the average information. Those in b are zero without Ṡ."""
    p, n_fields = solution.beta.shape
    statistics, runs = solution.statistics, solution.basis.knots.runs
    moments, n_rows = statistics.moments, solution.observations.totals.n_rows
    # REML averages over β as well, which adds a column for each direction of its uncertainty.
    uncertainty = np.vstack([np.sqrt(n_fields) * solution.beta_root, np.zeros((n_fields, p))])
    mixture = np.hstack([uncertainty, solution.residual])
    spread = solution.smoothed @ mixture

    misfit, fine_misfit = solution.squared_errors(mixture)
    by_fine = (fine_misfit - statistics.sum_f) / 2
    by_nugget = [by_fine, (misfit - n_rows) / 2 - by_fine]
    by_b = np.zeros(len(runs))
    if solution.summariser.with_slopes:
        terms = np.sum(spread * (moments.dz @ mixture - moments.ds @ spread), axis=1) / n_fields
        terms -= solution.factor.trace_terms(moments.ds)
        by_b = np.array([terms[run].sum() for run in runs])
    by_field = [
        field.score(solution.factor, run.start, spread[run] / np.sqrt(n_fields))
        for field, run in zip(fields, runs, strict=True)
    ]
    gradient = n_fields * np.concatenate([by_nugget, by_b, *by_field])

    # u for the two variances is f e and (1 − f) e, where e = y − Xβ − Sη. The mean of f gives
    # multiples of e; what varies about it is nearly orthogonal to every other u.
    mean_f = statistics.sum_f / n_rows
    information = _average_information(solution, fields, np.array([mean_f, 1 - mean_f]))
    variation = max(statistics.sum_f_squared - n_rows * mean_f**2, 0)
    information[:2, :2] += n_fields * variation / 2 * np.array([[1, -1], [-1, 1]])
    return gradient, information


def _average_information(solution: Solution, fields: Sequence[MaternField], shares: Array) -> Array:
    moments, runs, eta = solution.statistics.moments, solution.basis.knots.runs, solution.eta
    with_slopes = solution.summariser.with_slopes
    responses = [field.responses(eta[run]) for field, run in zip(fields, runs, strict=True)]
    starts = 2 + len(runs) + np.cumsum([0] + [part.shape[1] for part in responses])

    # u = S on_s + Ṡ on_d + Z on_z, in shape (columns, parameters, fields)
    on_s, on_d = np.zeros((2, len(eta), starts[-1], eta.shape[1]))
    on_z = np.zeros((len(moments.zz), *on_s.shape[1:]))
    on_s[:, :2] = -eta[:, None] * shares[:, None]
    on_z[:, :2] = solution.residual[:, None] * shares[:, None]
    for index, run in enumerate(runs):
        on_s[run, starts[index] : starts[index + 1]] = responses[index]
        on_d[run, 2 + index] = eta[run]
    on_s, on_d, on_z = (part.reshape(len(part), -1) for part in (on_s, on_d, on_z))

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
        total += inner(on_d, dd + moments.dz @ on_z) + inner(sd, on_s)
    su = moments.ss @ on_s + moments.sz @ on_z  # S'Wu
    zu = moments.sz.T @ on_s + moments.zz @ on_z  # Z'Wu
    if with_slopes:
        su, zu = su + sd, zu + moments.dz.T @ on_d
    p = len(solution.beta)
    xu = solution.beta_root.T @ (zu[:p] - solution.smoothed[:, :p].T @ su)
    total += inner(on_s - solution.factor.solve(su), su) + inner(on_z, zu) - inner(xu, xu)
    return np.asarray((total + total.T) / 4)
