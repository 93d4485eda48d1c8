"""The covariance of a function of jointly normal variables, by Mehler's formula.

If two variables have the correlation ρ, and their functions have the coefficients a and b in
orthonormal Hermite polynomials, then the covariance of the functions is Σₖ aₖ bₖ ρᵏ, from k = 1.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from .._observation.families import normal_quadrature
from .._observation.observation_models import LinearPredictor, NonlinearObservation
from .._utils.memory import require_memory
from .._utils.typing import Array

_N_TERMS = 8
_RULE = normal_quadrature(8, 81)


def response_covariance(
    observation: NonlinearObservation, f: LinearPredictor, latent: Array
) -> Array:
    """The covariance of the mean responses, where ``latent`` is that of f."""
    require_memory(
        3 * latent.size,
        f"return_cov=True on {len(latent):,} points, under a power of y,",
        "Use return_std=True, predict_blocks or sample_y.",
    )
    nodes, weights = _RULE
    values = observation.response(f.mean[:, None] + np.outer(np.sqrt(f.variance), nodes), f)
    values -= (values @ weights)[:, None]
    polynomials = hermevander(nodes, _N_TERMS) / np.sqrt(factorial(np.arange(_N_TERMS + 1)))
    coefficients = ((values * weights) @ polynomials)[:, 1:]
    # The last term takes what the series leaves of each variance, so that the diagonal is exact.
    _, variance = observation.moments(f, with_variance=True)
    rest = np.sqrt(np.maximum(variance - np.sum(coefficients**2, axis=1), 0))
    coefficients = np.column_stack([coefficients, rest])
    coefficients *= np.sqrt(variance / (np.sum(coefficients**2, axis=1) + 1e-300))[:, None]

    std = np.sqrt(np.maximum(latent.diagonal(), 1e-150))
    correlation = np.clip(latent / np.outer(std, std), -1, 1)
    matrix = np.zeros_like(latent)
    for column in coefficients.T[::-1]:  # Horner's rule
        matrix += np.outer(column, column)
        matrix *= correlation
    return matrix
