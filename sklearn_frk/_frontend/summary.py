"""A fitted model as text for a terminal."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kriging.posterior import Posterior
from .._utils.typing import Array


def summary(model: Any, posterior: Posterior, names: Sequence[Any]) -> str:
    """Three tables: the fit, the mean and the resolutions."""
    ending = "converged" if model.converged_ else "did NOT converge"
    fit = [
        ["restricted log-likelihood", f"{model.log_likelihood_:.2f}"],
        ["iterations", f"{model.n_iter_} ({ending})"],
        ["noise variance", f"{model.noise_variance_:.4g}"],
        ["fine-scale variance", f"{model.fine_scale_variance_:.4g}"],
    ]
    notes = [f"Spacings and ranges are in {posterior.design.columns.geometry.space.unit}."]
    if posterior.fine_field is not None:
        stretch = model.fine_scale_anisotropy_ratio_, model.fine_scale_anisotropy_direction_
        fit += [
            ["fine-scale range", f"{model.fine_scale_range_:.4g}"],
            ["fine-scale smoothness", f"{model.fine_scale_smoothness_:g}"],
            ["fine-scale anisotropy", _anisotropy(*stretch)],
        ]
    elif model.fine_scale == "auto" and posterior.site_index is None:
        notes.append("The fine scale is white, since a model fitted on Dask keeps no rows.")
    if posterior.surface is not None:
        nodes = posterior.surface.basis.knots.resolutions[-1].points
        low, high = np.sqrt(np.quantile(posterior.surface(nodes), [0.05, 0.95]))
        fit.append(["local scale, 5% to 95%", f"{low:.2g} to {high:.2g}"])
        notes.append("Variances are those where the local scale is 1.")
    form = type(posterior.covariance).__name__.lower()
    title = f"Fixed rank kriging with {len(posterior.basis.knots):,} knots, covariance={form!r}"
    tables = [fit, _mean(posterior, names), _resolutions(posterior)]
    return "\n\n".join([title, *(_aligned(table) for table in tables if len(table) > 1), *notes])


def _mean(posterior: Posterior, names: Sequence[Any]) -> list[list[str]]:
    labels = [name if isinstance(name, str) else f"x{name}" for name in names]
    terms = posterior.design.columns.names(labels)
    estimates, errors = posterior.coefficients()
    several = estimates.shape[1] > 1
    table = [["term", "estimate", "std. error"]]
    for field, column in enumerate(estimates.T):
        for term, estimate, error in zip(terms, column, errors, strict=True):
            label = f"y{field}: {term}" if several else term
            table.append([label, f"{estimate:.5g}", f"{error:.3g}" if error else "(no effect)"])
    return table


def _resolutions(posterior: Posterior) -> list[list[str]]:
    levels, parameters = posterior.basis.knots.resolutions, posterior.covariance.parameters()
    table = {
        "resolution": [str(index + 1) for index in range(len(levels))],
        "knots": [f"{len(level.points):,}" for level in levels],
        "spacing": [f"{level.spacing:.4g}" for level in levels],
        "b": [f"{b:.3f}" for b in posterior.basis.b],
    }
    if parameters:
        ratios, directions = parameters["anisotropy_ratio_"], parameters["anisotropy_direction_"]
        table["variance"] = [f"{value:.4g}" for value in parameters["variance_"]]
        table["range"] = [f"{value:.4g}" for value in parameters["range_"]]
        table["anisotropy"] = list(map(_anisotropy, ratios, directions))
    return [list(table), *map(list, zip(*table.values(), strict=True))]


def _anisotropy(ratio: float, direction: Array) -> str:
    if ratio == 1:
        return "none"
    if len(direction) == 2:
        return f"{ratio:.2f} at azimuth {np.degrees(np.arctan2(*direction)) % 180:.0f}°"
    return f"{ratio:.2f} along ({', '.join(f'{part:.2f}' for part in direction)})"


def _aligned(table: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table
    )
