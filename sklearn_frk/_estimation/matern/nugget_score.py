"""The nugget's part in the gradient and the average information, for a white and a correlated δ.

With R = Cov(δ + ε) and e = y − Xβ − Sη, the gradient is the posterior mean of that of log p(e),
and a parameter's working response is u = ∂R R⁻¹ ê.
"""

import operator
from typing import NamedTuple

import numpy as np

from ..._data.sites import Sites
from ..._linalg.products import chosen_inner_products, combine_rows, product_on_pattern
from ..._statistics.correlated import Chunk, CorrelatedSummariser, conditionals
from ..._utils.typing import Array, Sparse
from ..._utils.workers import fold
from ..likelihood import Solution


class NuggetScore(NamedTuple):
    """Each u is S on_s + Z on_z + v. Arrays have the shape (columns, parameters, fields)."""

    gradient: Array  # per field
    information: Array | float  # ½ v'Wv per field
    on_s: Array | float = 0.0
    on_z: Array | float = 0.0
    products: tuple[Array | float, ...] = (0.0, 0.0, 0.0)  # Z'Wv, S'Wv and Ṡ'Wv
    # Where W depends on η, as in Laplace's method: what that adds to the gradient in b, by knot;
    # and the vector a for which it adds −a' ∂K⁻¹ η to the gradient in a parameter of K.
    by_b: Array | float = 0.0
    adjoint: Array | None = None


def white_score(solution: Solution) -> NuggetScore:
    """In log σδ² and log σε², from the sufficient statistics alone."""
    statistics, n_rows = solution.statistics, solution.observations.totals.n_rows
    misfit, fine_misfit = solution.squared_errors(solution.mixture)
    by_fine = (fine_misfit - statistics.sum_f) / 2
    # u for the two variances is f e and (1 − f) e. The mean of f gives multiples of e; what varies
    # about it is nearly orthogonal to every other u.
    mean_f = statistics.sum_f / n_rows
    shares = np.array([[mean_f], [1 - mean_f]])
    variation = max(statistics.sum_f_squared - n_rows * mean_f**2, 0)
    return NuggetScore(
        np.array([by_fine, (misfit - n_rows) / 2 - by_fine]),
        variation / 2 * np.array([[1, -1], [-1, 1]]),
        -solution.eta[:, None] * shares,
        solution.residual[:, None] * shares,
    )


def correlated_score(solution: Solution, summariser: CorrelatedSummariser) -> NuggetScore:
    """In log σδ², log σε² and the correlation's parameters, from passes over the sites."""
    gradient, A, responses = _gradient_and_responses(solution, summariser)
    count, n_parameters, n_fields = responses.shape
    information = np.tensordot(responses, responses, ([0, 2], [0, 2])) / (2 * n_fields)

    def products(chunk: Chunk, sites: Sites, matrices: list[Sparse]) -> Array:
        weighted = chunk.matrix(A[chunk.run]).T @ responses.reshape(count, -1)[chunk.run]  # Wu
        return np.vstack([part.T @ weighted for part in (sites.table, *matrices)])

    stacked = fold(summariser.map(products), operator.add).reshape(-1, n_parameters, n_fields)
    zu, su, du = np.split(stacked, np.cumsum([len(solution.residual), len(solution.eta)]))

    contrasts = solution.observations.totals.contrasts
    if contrasts.count:
        spread = np.vdot(solution.mixture, contrasts.products @ solution.mixture) / n_fields
        gradient[1] += (spread / solution.nugget.noise - contrasts.count) / 2
        information[1, 1] += spread / solution.nugget.noise / 2
    return NuggetScore(gradient, information, products=(zu, su, du if len(du) else 0.0))


def _gradient_and_responses(
    solution: Solution, summariser: CorrelatedSummariser
) -> tuple[Array, Array, Array]:
    """The gradient of Σ log Aᵢᵢ − ½ E ‖Ae‖², the coefficients of A, and Au = −∂A ê − A'⁻¹∂A'Aê."""
    mixture, n_fields = solution.mixture, solution.beta.shape[1]
    spread, inverse = solution.smoothed @ mixture, solution.linked_inverse()

    def terms(chunk: Chunk, sites: Sites, matrices: list[Sparse]) -> tuple[Array, ...]:
        S, neighbours = matrices[0], chunk.neighbours
        A, slopes = conditionals(solution.nugget, sites, neighbours, with_slopes=True)
        errors = sites.table @ mixture - S @ spread
        whitened = chunk.matrix(A) @ errors
        # E (Ae)ᵢ eⱼ for each neighbour j: from the posterior covariance of η, and from the mean.
        (AS,) = combine_rows(neighbours, A, [S])
        expected = chosen_inner_products(product_on_pattern(AS, inverse), neighbours, S)
        for error, white in zip(errors.T, whitened.T, strict=True):
            expected += error.take(neighbours) * (white / n_fields)[:, None]
        expected[:, 0] -= 1 / A[:, 0]

        changes = list(map(chunk.matrix, slopes))
        forward = np.stack([change @ errors[:, -n_fields:] for change in changes], axis=1)
        backward = np.hstack([change.T @ whitened[:, -n_fields:] for change in changes])
        return -np.tensordot(slopes, expected, 2), A, forward, backward

    gradients, A, forward, backward = zip(*summariser.map(terms), strict=True)
    ordered, coefficients = summariser.ordered, np.concatenate(A)
    total = np.zeros((len(coefficients), backward[0].shape[1]))
    for chunk, part in zip(ordered.chunks, backward, strict=True):
        total[chunk.members] += part
    solved = ordered.ordering.solve(coefficients, total, transposed=True)
    responses = -np.concatenate(forward) - solved.reshape(len(solved), -1, n_fields)
    return np.sum(gradients, axis=0), coefficients, responses
