"""The text of an estimator's ``summary``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.columns import Columns
from .._data.time_kinds import NUMBERS
from .._geometry import Sphere
from .._kriging.posterior import Posterior
from .._model.terms.column_effects import ColumnEffect, RandomIntercept, VaryingSlope
from .._model.terms.term import Unstructured
from .._model.variogram import Variogram
from .._observation.observation_models import (
    BOX_COX,
    BoxCox,
    Gaussian,
    Generalized,
    ObservationModel,
)
from .._utils.typing import Array

_IN_VARIOGRAM = ("noise", "fine-scale")


def summary(model: Any, posterior: Posterior, names: Sequence[Any]) -> str:
    """Tables of the fit, the mean and the resolutions, and of axes that have their own scales."""
    ending = "converged" if model.converged_ else "did NOT converge"
    columns, observation = posterior.design.columns, posterior.model.observation
    kind = "restricted"
    if not observation.is_normal:  # the Laplace fits of format 2 kept no working values
        kind = "variational" if posterior.design.observation.is_normal else "Laplace"
    fit = [
        [f"{kind} log-likelihood", f"{model.log_likelihood_:.2f}"],
        ["iterations", f"{model.n_iter_} ({ending})"],
        *_errors(model, observation),
    ]
    labels = [name if isinstance(name, str) else f"x{name}" for name in names]
    notes = [f"Spacings and ranges are in {columns.geometry.space.unit}."]
    notes.append(_on_coordinates(columns, labels))
    if not columns.geometry.has_one_unit:
        in_days = "" if columns.time_kind in (None, NUMBERS) else ", and time in days"
        notes.append(f"Along an axis they are in its own unit{in_days}.")
    if station_variance := getattr(model, "station_variance_", 0):
        fit.append(["station variance", f"{station_variance:.4g}"])
    if posterior.fine_field is not None:
        stretch = model.fine_scale_anisotropy_ratio_, model.fine_scale_anisotropy_direction_
        fit += [
            ["fine-scale range", f"{model.fine_scale_range_:.4g}"],
            ["fine-scale smoothness", f"{model.fine_scale_smoothness_:g}"],
            ["fine-scale anisotropy", _anisotropy(*stretch)],
        ]
        correlation = posterior.fine_field.correlation
        if (height := correlation.height) is not None:
            name = labels[columns.covariates[height.covariate]]
            along = correlation.range * np.exp(correlation.elongations[-1]) * abs(height.scale)
            notes.append(f"The fine scale also varies along {name}, with a range of {along:.4g}.")
    if isinstance(observation, Generalized):
        link = type(observation.link).__name__.lower()
        notes.append(f"Coefficients and variances are on the {link} scale.")
    if isinstance(observation, BoxCox):
        fit[2:2] = [["family", BOX_COX], ["power", f"{observation.power:g}"]]
        notes.append("Coefficients and variances are those of that power of y; 0 is the log.")
    if (totals := getattr(observation, "held_out", None)) is not None:
        before, after, error, worst_time = totals
        fit.append(["held-out total over the readings'", f"{after:.2f} ± {after * error:.2f}"])
        if after != before:
            notes.append(
                f"Before its correction, the held-out total was {before:.2f} of the readings'."
            )
        if worst_time is not None:
            time, ratio, error = worst_time
            notes.append(
                f"The held-out total is most clearly off at the time {time}, where it is "
                f"{ratio:.2f} ± {ratio * error:.2f} of the readings'."
            )
    if posterior.readings is not None and posterior.readings.censoring is not None:
        fit.append(["censored rows", f"{np.count_nonzero(posterior.readings.censoring):,}"])
    if columns.learner is not None and observation.is_normal:
        notes.append(
            "The learner's errors count as noise, which only include_noise=True allows for."
        )
    if columns.learner is not None:
        unread = [labels[i] for i in columns.groups if i not in columns.learner.inputs]
        if unread:
            notes.append(f"The learner does not read {', '.join(unread)}, which only have levels.")
    if isinstance(observation, Gaussian) and observation.degrees < np.inf:
        fit.append(["degrees of freedom of errors", f"{observation.degrees:.2g}"])
    if len(outliers := getattr(model, "outliers_", ())):
        listed = ", ".join(map(str, outliers[:10])) + ", …" * (len(outliers) > 10)
        notes.append(f"{len(outliers):,} row(s) were discounted as gross errors: {listed}.")
    if posterior.surface is not None:
        nodes = posterior.surface.basis.knots.resolutions[-1].points
        low, high = np.sqrt(np.quantile(posterior.surface(nodes), [0.05, 0.95]))
        fit.append(["local scale, 5% to 95%", f"{low:.2g} to {high:.2g}"])
        notes.append("Variances are those where the local scale is 1.")
    terms, tables = posterior.model.terms, [fit, _mean(posterior, labels)]
    form = "unstructured" if terms and isinstance(terms[0], Unstructured) else "matern"
    title = f"Fixed rank kriging with {len(posterior.basis.knots):,} knots, covariance={form!r}"
    if terms:
        tables += [_effects(posterior, labels), _resolutions(model, posterior)]
    else:
        title = "Kriging with one Matérn variogram"
        others = [row for row in fit if row[0].split()[0] not in _IN_VARIOGRAM]
        tables[0] = others + _variogram(model.variogram_)
        unit = columns.geometry.space.unscaled().unit
        notes[0] = f"Ranges are in {unit}. The sill leaves out the nugget."
    if terms and not columns.geometry.has_one_unit:
        tables.append(_axes(model, [labels[index] for index in columns.coordinates]))
    return "\n\n".join([title, *(_aligned(table) for table in tables if len(table) > 1), *notes])


def _on_coordinates(columns: Columns, labels: list[str]) -> str:
    space = columns.geometry.space
    taken = ", ".join(labels[index] for index in columns.coordinates[: space.dimension])
    if isinstance(space, Sphere):
        return f"The coordinates are ({taken}), as longitude and latitude on the sphere."
    return f"The coordinates are ({taken}), with Euclidean distances."


def _errors(model: Any, observation: ObservationModel) -> list[list[str]]:
    of_delta = ["fine-scale variance", f"{model.fine_scale_variance_:.4g}"]
    if not isinstance(observation, Generalized):
        return [["noise variance", f"{model.noise_variance_:.4g}"], of_delta]
    names = ["dispersion", "power"][: len(observation.parameter_names)]
    rows = [[name, f"{getattr(model, name + '_'):.4g}"] for name in names]
    return [["family", observation.name], *rows, *[of_delta] * (model.fine_scale_variance_ > 0)]


def _variogram(variogram: Variogram) -> list[list[str]]:
    return [
        [name, ", ".join(f"{part:.4g}" for part in np.ravel(value))]
        for name, value in vars(variogram).items()
        if name != "azimuth" or value
    ]


def _mean(posterior: Posterior, labels: list[str]) -> list[list[str]]:
    terms = posterior.design.columns.regressor_names(labels)
    estimates, errors = posterior.coefficients()
    several = estimates.shape[1] > 1
    table = [["term", "estimate", "std. error"]]
    for field, column in enumerate(estimates.T):
        for term, estimate, error in zip(terms, column, errors, strict=True):
            label = f"y{field}: {term}" if several else term
            table.append([label, f"{estimate:.5g}", f"{error:.3g}" if error else "(no effect)"])
    return table


def _effects(posterior: Posterior, labels: list[str]) -> list[list[str]]:
    """A line for each group, smooth effect and varying slope, with its standard deviation."""
    model, table = posterior.model, [["column", "effect", "std. deviation", ""]]
    for term in model.terms:
        if isinstance(term, ColumnEffect):
            deviation, remark = np.sqrt(model[f"{term.name}.variance"]), "about a straight line"
            if isinstance(term, RandomIntercept):
                remark = f"among {len(term):,} levels"
            if isinstance(term, VaryingSlope):
                deviation /= term.scale
                remark = f"of the slope, with a range of {model[f'{term.name}.range']:.4g}"
            table.append([labels[term.column], term.kind, f"{deviation:.4g}", remark])
    return table


def _resolutions(model: Any, posterior: Posterior) -> list[list[str]]:
    levels = posterior.basis.knots.resolutions
    table = {
        "resolution": [str(index + 1) for index in range(len(levels))],
        "knots": [f"{len(level.points):,}" for level in levels],
        "spacing": [f"{level.spacing:.4g}" for level in levels],
        "b": [f"{b:.3f}" for b in posterior.basis.b],
    }
    if hasattr(model, "range_"):
        ratios, directions = model.anisotropy_ratio_, model.anisotropy_direction_
        table["variance"] = [f"{value:.4g}" for value in model.variance_]
        table["range"] = [f"{value:.4g}" for value in model.range_]
        table["anisotropy"] = list(map(_anisotropy, ratios, directions))
    return [list(table), *map(list, zip(*table.values(), strict=True))]


def _axes(model: Any, labels: list[str]) -> list[list[str]]:
    """The table of the ranges along each coordinate."""
    rows = {f"range of resolution {i}": row for i, row in enumerate(model.axis_ranges_, 1)}
    if getattr(model, "fine_scale_", None) == "matern":
        rows["fine-scale range"] = model.fine_scale_axis_ranges_
    table = [["along", *labels]]
    for name, row in rows.items():
        table.append([name, *(f"{value:.4g}" for value in row), *[""] * (len(labels) - len(row))])
    for name in ("range", "variance"):
        if (row := getattr(model, f"course_{name}_", None)) is not None:
            blanks = [""] * (len(labels) - len(row))
            table.append([f"{name} of the course", *blanks, *(f"{value:.4g}" for value in row)])
    return table


def _anisotropy(ratio: float, direction: Array) -> str:
    if ratio == 1:
        return "none"
    if len(direction) == 2:
        return f"{ratio:.2f} at azimuth {np.degrees(np.arctan2(*direction)) % 180:.0f}°"
    return f"{ratio:.2f} along ({', '.join(f'{part:.2f}' for part in direction)})"


def _aligned(table: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    padded = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in table)
    return "\n".join("  ".join(row).rstrip() for row in padded)
