"""Draw data from the spatial mixed effects model, to test methods where the truth is known.

The model is ``y(s) = μ(s) + S(s; b)'η + δ(s) + ε(s)``, with ``η ~ N(0, K)``. Distances are
Euclidean. Defaults are those of the simulation study of Pazdernik and Maitra.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse, special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.utils import check_scalar

__all__ = [
    "Field",
    "bisquare_basis",
    "draw_field",
    "draw_sites",
    "kl_divergence",
    "matern_covariance",
    "wishart_covariance",
]

_Floats = NDArray[np.float64]
_Seed = int | np.random.Generator | np.random.RandomState | None
_ROUNDING = 1e-8  # that is allowed in a covariance matrix, relative to its size


class Field(NamedTuple):
    """A draw from the model, with its parts.

    Each array has a row per site (``coefficients``: per knot), and a column per
    replicate if there are replicates.

    Attributes
    ----------
    y : ndarray
        The observations, ``process + noise``.
    process : ndarray
        The hidden process that kriging predicts, ``mean + basis + fine_scale``.
    mean : ndarray
        The mean structure μ.
    basis : ndarray
        The basis part S η.
    fine_scale : ndarray
        The fine-scale variation δ.
    noise : ndarray
        The measurement error ε.
    coefficients : ndarray
        The coefficients η.
    """

    y: _Floats
    process: _Floats
    mean: _Floats
    basis: _Floats
    fine_scale: _Floats
    noise: _Floats
    coefficients: _Floats


def draw_field(
    sites: ArrayLike,
    knots: Sequence[ArrayLike],
    K: ArrayLike,
    *,
    b: float | Sequence[float] = 1.5,
    mean: ArrayLike = 0.0,
    fine_scale_variance: ArrayLike = 0.0,
    noise_variance: ArrayLike = 1.0,
    n_replicates: int | None = None,
    random_state: _Seed = None,
) -> Field:
    """Draw from the spatial mixed effects model.

    Parameters
    ----------
    sites : array-like of shape (n, d)
        Where to draw. Repeated sites share their δ, but not their ε.
    knots : list of array-like of shape (m_l, d)
        One array per resolution.
    K : array-like of shape (m, m)
        Covariance of the coefficients of all resolutions, in the order of ``knots``.
        It may be singular.
    b : float or sequence of float, default=1.5
        The bandwidth constant, or one per resolution.
    mean : float or array-like of shape (n,), default=0.0
        The mean structure, such as ``X @ beta``.
    fine_scale_variance : float or array-like of shape (n,), default=0.0
        The variance of δ.
    noise_variance : float or array-like of shape (n,), default=1.0
        The variance of ε.
    n_replicates : int, optional
        Draw this many independent fields, as columns. By default one, as 1-D arrays.
    random_state : int, Generator or RandomState, optional
        The source of randomness.

    Returns
    -------
    Field
        The observations ``y``, the hidden ``process``, and their parts.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk.simulation import draw_field, draw_sites, matern_covariance
    >>> knots = np.linspace(0.5, 256.5, 5)[:, None]
    >>> sites = draw_sites("clustered", random_state=0)
    >>> draw_field(sites, [knots], matern_covariance(knots), random_state=0).y.shape
    (64,)
    """
    sites = _check_points(sites, "sites")
    S = bisquare_basis(sites, knots, b=b)
    n, m = S.shape
    K = _check_covariance(K, "K", size=m)
    mean = _per_row(mean, "mean", n)
    fine_scale_std = _std_per_row(fine_scale_variance, "fine_scale_variance", n)
    noise_std = _std_per_row(noise_variance, "noise_variance", n)
    if n_replicates is not None:
        check_scalar(n_replicates, "n_replicates", Integral, min_val=1)

    rng = _generator(random_state)
    n_fields = n_replicates or 1
    distinct_sites, site_of_row = np.unique(sites, axis=0, return_inverse=True)

    coefficients = _square_root(K) @ rng.standard_normal((m, n_fields))
    site_effects = rng.standard_normal((len(distinct_sites), n_fields))
    fine_scale = fine_scale_std[:, None] * site_effects[site_of_row.ravel()]
    noise = noise_std[:, None] * rng.standard_normal((n, n_fields))
    means = np.tile(mean[:, None], n_fields)
    basis = S @ coefficients
    process = means + basis + fine_scale

    field = Field(process + noise, process, means, basis, fine_scale, noise, coefficients)
    return field if n_replicates else Field(*(part[:, 0] for part in field))


def bisquare_basis(
    sites: ArrayLike, knots: Sequence[ArrayLike], *, b: float | Sequence[float] = 1.5
) -> sparse.csr_array:
    """Evaluate the multi-resolution bisquare basis S.

    A function is ``(1 - (distance / radius)²)²`` within its radius, which is ``b`` times
    the least distance between the knots of its resolution.

    Parameters
    ----------
    sites : array-like of shape (n, d)
        Where to evaluate it.
    knots : list of array-like of shape (m_l, d)
        One array per resolution.
    b : float or sequence of float, default=1.5
        The bandwidth constant, or one per resolution.

    Returns
    -------
    scipy.sparse.csr_array of shape (n, m)
        A column per knot, in the order of ``knots``.
    """
    site_tree = KDTree(_check_points(sites, "sites"))
    if len(knots) == 0 or any(np.ndim(level) != 2 for level in knots):
        raise ValueError("knots must be a list with one (n_knots, d) array per resolution.")
    bandwidths = _per_row(b, "b", len(knots))
    if (bandwidths <= 0).any():
        raise ValueError(f"b must be positive, but is {b!r}.")

    blocks = []
    for level, bandwidth in zip(knots, bandwidths, strict=True):
        knot_tree = KDTree(_check_points(level, "knots"))
        if knot_tree.m != site_tree.m:
            raise ValueError(f"knots have {knot_tree.m} columns, but sites have {site_tree.m}.")
        distances, _ = knot_tree.query(knot_tree.data, k=2)
        spacing = distances[:, 1].min()  # the nearest to each knot is itself
        if not 0 < spacing < np.inf:
            raise ValueError("Each resolution needs two or more knots, none of them repeated.")
        radius = bandwidth * spacing
        near = site_tree.sparse_distance_matrix(knot_tree, radius, output_type="ndarray")
        values = (1 - (near["v"] / radius) ** 2) ** 2
        shape = (site_tree.n, knot_tree.n)
        blocks.append(sparse.csr_array((values, (near["i"], near["j"])), shape=shape))
    return sparse.csr_array(sparse.hstack(blocks))


def matern_covariance(
    knots: ArrayLike, *, variance: float = 9.0, scale: float = 96.0, smoothness: float = 1.0
) -> _Floats:
    """Make a stationary K from the Matérn covariance function.

    At distance h it is ``ρ 2^(1 - ν) (h / θ)^ν K_ν(h / θ) / Γ(ν)``.

    Parameters
    ----------
    knots : array-like of shape (m, d)
        The knots of one resolution.
    variance : float, default=9.0
        The sill ρ.
    scale : float, default=96.0
        The range parameter θ, in the units of the knots.
    smoothness : float, default=1.0
        The smoothness ν; 0.5 gives the exponential covariance.

    Returns
    -------
    ndarray of shape (m, m)
        The covariance matrix.
    """
    knots = _check_points(knots, "knots")
    for name, value in {"variance": variance, "scale": scale, "smoothness": smoothness}.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, but is {value!r}.")

    lag = cdist(knots, knots) / scale
    apart = lag > 0  # the Bessel function has a pole at zero
    constant = 2 ** (1 - smoothness) / special.gamma(smoothness)
    correlation = np.ones(lag.shape)
    correlation[apart] = constant * lag[apart] ** smoothness * special.kv(smoothness, lag[apart])
    return variance * correlation


def wishart_covariance(
    n_knots: int = 5, *, positive: bool = False, random_state: _Seed = None
) -> _Floats:
    """Draw a nonstationary K whose variances grow from knot to knot.

    K is ``D W D / (2m)``, where W is Wishart with scale 2I and 2m degrees of freedom,
    and ``D = diag(1, ..., m)``. For five knots its mean is ``diag(2, 8, 18, 32, 50)``.
    The paper states that mean, but leaves out the division that it needs.

    Parameters
    ----------
    n_knots : int, default=5
        The size m of the matrix.
    positive : bool, default=False
        Take the absolute value of each entry. In under 1% of draws that spoils
        positive definiteness, and the matrix is drawn again.
    random_state : int, Generator or RandomState, optional
        The source of randomness.

    Returns
    -------
    ndarray of shape (n_knots, n_knots)
        A positive definite matrix.
    """
    check_scalar(n_knots, "n_knots", Integral, min_val=1)
    rng = _generator(random_state)
    degrees_of_freedom = 2 * n_knots
    knot_std = np.sqrt(2) * np.arange(1, n_knots + 1)
    while True:
        samples = knot_std * rng.standard_normal((degrees_of_freedom, n_knots))
        K: _Floats = samples.T @ samples / degrees_of_freedom
        if positive:
            K = np.abs(K)
        if np.linalg.eigvalsh(K)[0] > 0:
            return K


def draw_sites(
    design: Literal["random", "clustered"] = "random",
    *,
    n_sites: int = 64,
    domain_size: int = 256,
    cluster_size: int = 32,
    random_state: _Seed = None,
) -> NDArray[np.int64]:
    """Sample sites from the line 1, ..., ``domain_size``, without replacement.

    Parameters
    ----------
    design : {"random", "clustered"}, default="random"
        Sample from the whole line, or from every other run of ``cluster_size`` sites,
        beginning with the first.
    n_sites : int, default=64
        How many to sample.
    domain_size : int, default=256
        The length of the line.
    cluster_size : int, default=32
        The length of each run and each gap in the clustered design.
    random_state : int, Generator or RandomState, optional
        The source of randomness.

    Returns
    -------
    ndarray of int, of shape (n_sites, 1)
        The sites, in increasing order.
    """
    if design not in ("random", "clustered"):
        raise ValueError(f"design must be 'random' or 'clustered', but is {design!r}.")
    check_scalar(domain_size, "domain_size", Integral, min_val=1)
    check_scalar(cluster_size, "cluster_size", Integral, min_val=1)

    candidates = np.arange(1, domain_size + 1, dtype=np.int64)
    if design == "clustered":
        run = (candidates - 1) // cluster_size
        candidates = candidates[run % 2 == 0]
    check_scalar(n_sites, "n_sites", Integral, min_val=1, max_val=len(candidates))
    return np.sort(_generator(random_state).choice(candidates, n_sites, replace=False))[:, None]


def kl_divergence(
    mean_p: ArrayLike, cov_p: ArrayLike, mean_q: ArrayLike, cov_q: ArrayLike
) -> float:
    """Kullback-Leibler divergence KL(P, Q) between two Gaussian distributions.

    Parameters
    ----------
    mean_p : float or array-like of shape (n,)
        Mean of the true distribution P.
    cov_p : array-like of shape (n, n)
        Its covariance, positive definite.
    mean_q : float or array-like of shape (n,)
        Mean of the distribution Q that stands in for P.
    cov_q : array-like of shape (n, n)
        Its covariance, positive definite.

    Returns
    -------
    float
        The expectation of ``log p - log q`` under P, in nats.
    """
    n = len(np.atleast_1d(cov_p))
    root_p = _cholesky(cov_p, "cov_p", n)
    root_q = _cholesky(cov_q, "cov_q", n)
    shift = _per_row(mean_q, "mean_q", n) - _per_row(mean_p, "mean_p", n)

    trace = np.sum(linalg.solve_triangular(root_q, root_p, lower=True) ** 2)
    mahalanobis = np.sum(linalg.solve_triangular(root_q, shift, lower=True) ** 2)
    log_det_q_over_p = 2 * np.sum(np.log(root_q.diagonal() / root_p.diagonal()))
    return float(trace + mahalanobis + log_det_q_over_p - n) / 2


def _generator(random_state: _Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    return np.random.default_rng(random_state)


def _square_root(K: _Floats) -> _Floats:
    """Return the symmetric square root of K, which is unique and exists even if K is singular."""
    values, vectors = np.linalg.eigh(K)
    if values[0] < -_ROUNDING * values[-1]:
        raise ValueError(f"K must be positive semi-definite, but has eigenvalue {values[0]:g}.")
    root: _Floats = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return root


def _cholesky(covariance: ArrayLike, name: str, size: int) -> _Floats:
    try:
        root: _Floats = linalg.cholesky(_check_covariance(covariance, name, size), lower=True)
    except linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite.") from None
    return root


def _check_finite(values: ArrayLike, name: str) -> _Floats:
    array = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must not contain NaN or infinity.")
    return array


def _check_points(points: ArrayLike, name: str) -> _Floats:
    points = _check_finite(points, name)
    if points.ndim != 2 or points.size == 0:
        raise ValueError(
            f"{name} must have a row per point and a column per dimension, but has shape "
            f"{points.shape}. For points on a line, use .reshape(-1, 1)."
        )
    return points


def _check_covariance(matrix: ArrayLike, name: str, size: int) -> _Floats:
    matrix = _check_finite(matrix, name)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, but has {matrix.shape}.")
    if np.abs(matrix - matrix.T).max() > _ROUNDING * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric.")
    return matrix


def _per_row(values: ArrayLike, name: str, n: int) -> _Floats:
    values = _check_finite(values, name)
    if values.shape not in ((), (n,)):
        raise ValueError(f"{name} must be a number or have shape {(n,)}, but has {values.shape}.")
    return np.broadcast_to(values, n)


def _std_per_row(variance: ArrayLike, name: str, n: int) -> _Floats:
    variance = _per_row(variance, name, n)
    if (variance < 0).any():
        raise ValueError(f"{name} must not be negative.")
    return np.sqrt(variance)
