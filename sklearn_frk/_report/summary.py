"""The text of an estimator's ``summary``."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._data.time_kinds import NUMBERS
from .._geometry import Sphere
from .._kriging.posterior import Posterior
from .._model.terms.column_effects import ColumnEffect, RandomIntercept, VaryingSlope
from .._model.terms.term import Unstructured
from .._model.variogram import Variogram
from .._observation.observation_models import BOX_COX, BoxCox, Gaussian, Generalized
from .._utils.typing import Array

Table: TypeAlias = list[list[str]]

_MOST_LISTED_OUTLIERS = 10


def algorithm_name(covariance: Any, learns_b: bool, family: str | None) -> str:
    """The name of the algorithm that fits a model with these arguments."""
    if isinstance(covariance, str) and covariance == "unstructured":
        return "AECM" if learns_b else "EM"
    if family not in (None, BOX_COX):
        return "variational Newton"
    if isinstance(covariance, str):
        return "REML"
    if isinstance(covariance, Variogram) and not covariance._is_complete:
        return "REML"
    return "generalised least squares"


def summary(model: Any, posterior: Posterior, names: Sequence[Any]) -> str:
    """A title, tables of the fit, the mean and the covariance, and notes on how to read them."""
    labels = [name if isinstance(name, str) else f"x{name}" for name in names]
    has_knots = bool(posterior.model.knots.resolutions)
    fit = [
        *_estimation(model, posterior),
        *_family(model, posterior),
        *(_errors(model, posterior) if has_knots else _variogram(model.variogram_)),
        *_calibration(posterior),
    ]
    tables = [fit, _mean(posterior, labels), _effects(posterior, labels)]
    if has_knots:
        tables += [_resolutions(model, posterior), _axes(model, posterior, labels)]
    notes = [
        *_notes_on_axes(posterior, labels),
        *_notes_on_scale(posterior),
        *_notes_on_totals(posterior),
        *_notes_on_learner(posterior, labels),
        *_notes_on_outliers(getattr(model, "outliers_", ())),
    ]
    texts = [_aligned(table) for table in tables if len(table) > 1]
    return "\n\n".join([_title(posterior), *texts, *notes])


def _title(posterior: Posterior) -> str:
    terms = posterior.model.terms
    if not posterior.model.knots.resolutions:
        return "Kriging with a variogram"
    form = "unstructured" if isinstance(terms[0], Unstructured) else "matern"
    return f"Fixed rank kriging with {len(posterior.basis.knots):,} knots, covariance={form!r}"


def _estimation(model: Any, posterior: Posterior) -> Table:
    kind = "restricted" if posterior.model.observation.is_normal else "approximate"
    ending = "converged" if model.converged_ else "did NOT converge"
    return [
        ["algorithm", model._algorithm],
        [f"{kind} log-likelihood", f"{model.log_likelihood_:.2f}"],
        ["iterations", f"{model.n_iter_} ({ending})"],
    ]


def _family(model: Any, posterior: Posterior) -> Table:
    observation = posterior.model.observation
    if isinstance(observation, BoxCox):
        return [["family", BOX_COX], ["power", f"{observation.power:g}"]]
    if not isinstance(observation, Generalized):
        return []
    names = ["dispersion", "power"][: len(observation.parameter_names)]
    rows = [[name, f"{getattr(model, name + '_'):.4g}"] for name in names]
    if observation.overdispersion:
        rows.append(["overdispersion within sites", f"{observation.overdispersion:.3g}"])
    return [["family", observation.name], *rows]


def _errors(model: Any, posterior: Posterior) -> Table:
    """The lines on ε, on δ and on the offsets of stations, where the model has them."""
    table = []
    has_noise = posterior.model.observation.is_normal
    if has_noise:
        table.append(["noise variance", f"{model.noise_variance_:.4g}"])
    if has_noise or model.fine_scale_variance_ > 0:
        table.append(["fine-scale variance", f"{model.fine_scale_variance_:.4g}"])
    if posterior.fine_field is not None:
        ratio = model.fine_scale_anisotropy_ratio_
        direction = model.fine_scale_anisotropy_direction_
        table.append(["fine-scale range", f"{model.fine_scale_range_:.4g}"])
        table.append(["fine-scale smoothness", f"{model.fine_scale_smoothness_:g}"])
        table.append(["fine-scale anisotropy", _anisotropy(ratio, direction)])
    if getattr(model, "station_variance_", 0):
        table.append(["station variance", f"{model.station_variance_:.4g}"])
    return table


def _variogram(variogram: Variogram) -> Table:
    table = []
    for own in variogram.structures:
        if variogram.nested or own.shape != "matern":
            table.append(["structure", own.shape])
        for name in ("sill", "range", "smoothness", "azimuth", "dip", "plunge"):
            if value := getattr(own, name):
                table.append([name, ", ".join(f"{part:.4g}" for part in np.ravel(value))])
    return [*table, ["nugget", f"{variogram.nugget:.4g}"]]


def _calibration(posterior: Posterior) -> Table:
    """The lines on totals, censored rows, tails and the local variance, where they apply."""
    table = []
    observation = posterior.model.observation
    totals = getattr(observation, "held_out", None)
    if totals is not None:
        _, ratio, error, _ = totals
        table.append(["held-out total over the readings'", f"{ratio:.2f} ± {ratio * error:.2f}"])
    if posterior.readings is not None and posterior.readings.censoring is not None:
        table.append(["censored rows", f"{np.count_nonzero(posterior.readings.censoring):,}"])
    if isinstance(observation, Gaussian) and observation.degrees < np.inf:
        table.append(["degrees of freedom of errors", f"{observation.degrees:.2g}"])
    if posterior.fine_field is not None and not posterior.model.knots.resolutions:
        table.append(
            ["most sites that a place is kriged from", f"{posterior.fine_field.n_neighbours}"]
        )
    if posterior.surface is not None:
        nodes = posterior.surface.basis.knots.resolutions[-1].points
        low, high = np.sqrt(np.quantile(posterior.surface(nodes), [0.05, 0.95]))
        table.append(["local scale, 5% to 95%", f"{low:.2g} to {high:.2g}"])
    return table


def _mean(posterior: Posterior, labels: list[str]) -> Table:
    terms = posterior.design.columns.regressor_names(labels)
    estimates, errors = posterior.coefficients()
    scales = np.broadcast_to(posterior.field_scales, estimates.shape[1])
    has_several_fields = estimates.shape[1] > 1
    table = [["term", "estimate", "std. error"]]
    for field, column in enumerate(estimates.T):
        for term, estimate, error in zip(terms, column, errors * scales[field], strict=True):
            label = f"y{field}: {term}" if has_several_fields else term
            table.append([label, f"{estimate:.5g}", f"{error:.3g}" if error else "(no effect)"])
    if posterior.slope_stds is not None:
        stds = ["" if np.isnan(std) else f"{std:.3g}" for std in posterior.slope_stds]
        for row, std in zip(table, ["prior deviation", *stds * estimates.shape[1]], strict=True):
            row.append(std)
    return table


def _effects(posterior: Posterior, labels: list[str]) -> Table:
    """A line for each group, smooth effect and varying slope, with its standard deviation."""
    model = posterior.model
    table = [["column", "effect", "std. deviation", ""]]
    for term in model.terms:
        if not isinstance(term, ColumnEffect):
            continue
        deviation = np.sqrt(model[f"{term.name}.variance"])
        if isinstance(term, RandomIntercept):
            remark = f"among {len(term.levels):,} levels"
            if term.noise_factors is not None:
                low, high = np.quantile(term.noise_factors, [0, 1])
                remark += f", with {low:.2g} to {high:.2g} times the noise variance"
        elif isinstance(term, VaryingSlope):
            deviation /= term.scale
            remark = f"of the slope, with a range of {model[f'{term.name}.range']:.4g}"
        else:
            remark = "about a straight line"
        table.append([labels[term.column], term.kind, f"{deviation:.4g}", remark])
    return table


def _resolutions(model: Any, posterior: Posterior) -> Table:
    levels = posterior.basis.knots.resolutions
    columns = {
        "resolution": [str(index + 1) for index in range(len(levels))],
        "knots": [f"{len(level.points):,}" for level in levels],
        "spacing": [f"{level.spacing:.4g}" for level in levels],
        "b": [f"{b:.3f}" for b in posterior.basis.b],
    }
    if hasattr(model, "range_"):
        columns["variance"] = [f"{value:.4g}" for value in model.variance_]
        columns["range"] = [f"{value:.4g}" for value in model.range_]
        columns["anisotropy"] = list(
            map(_anisotropy, model.anisotropy_ratio_, model.anisotropy_direction_)
        )
    rows = zip(*columns.values(), strict=True)
    return [list(columns), *map(list, rows)]


def _axes(model: Any, posterior: Posterior, labels: list[str]) -> Table:
    """The ranges along each coordinate, if the coordinates differ in their units."""
    columns = posterior.design.columns
    if columns.geometry.has_one_unit:
        return []
    axes = [labels[index] for index in columns.coordinates]
    ranges = {f"range of resolution {i}": row for i, row in enumerate(model.axis_ranges_, 1)}
    if getattr(model, "fine_scale_", None) == "matern":
        ranges["fine-scale range"] = model.fine_scale_axis_ranges_
    table = [["along", *axes]]
    for name, row in ranges.items():
        blanks = [""] * (len(axes) - len(row))
        table.append([name, *(f"{value:.4g}" for value in row), *blanks])
    if hasattr(model, "course_range_"):
        blanks = [""] * (len(axes) - len(model.course_range_))
        for name, row in {"range": model.course_range_, "variance": model.course_variance_}.items():
            table.append([f"{name} of the shared effect", *blanks, *(f"{x:.4g}" for x in row)])
    return table


def _notes_on_axes(posterior: Posterior, labels: list[str]) -> list[str]:
    columns = posterior.design.columns
    space = columns.geometry.space
    taken = ", ".join(labels[index] for index in columns.coordinates[: space.dimension])
    if isinstance(space, Sphere):
        notes = [f"The coordinates are ({taken}), as longitude and latitude on the sphere."]
    else:
        notes = [f"The coordinates are ({taken}), with Euclidean distances."]
    if posterior.model.knots.resolutions:
        notes.append(f"Spacings and ranges are in {space.unit}.")
    else:
        notes.append(f"Ranges are in {space.unscaled().unit}. The sill leaves out the nugget.")
    if not columns.geometry.has_one_unit:
        in_days = "" if columns.time_kind in (None, NUMBERS) else ", and time in days"
        notes.append(f"Along an axis they are in its own unit{in_days}.")
    correlation = posterior.model.errors.correlation
    if correlation is not None and correlation.height is not None:
        height = correlation.height
        name = labels[columns.covariates[height.covariate]]
        along = correlation.range * np.exp(correlation.elongations[-1]) * abs(height.scale)
        notes.append(f"The fine scale also varies along {name}, with a range of {along:.4g}.")
    return notes


def _notes_on_scale(posterior: Posterior) -> list[str]:
    notes = []
    observation = posterior.model.observation
    if isinstance(observation, Generalized):
        link = type(observation.link).__name__.lower()
        notes.append(f"Coefficients and variances are on the {link} scale.")
    if isinstance(observation, BoxCox):
        notes.append(
            "Coefficients, variances and the likelihood are those of that power of y.\n"
            "A power of 0 is the log. Predictions are in the units of y."
        )
    if np.ndim(posterior.field_scales):
        scales = ", ".join(f"{scale:.3g}" for scale in np.ravel(posterior.field_scales))
        notes.append(f"Variances are those of the columns of y divided by their scales: {scales}.")
    if posterior.slope_stds is not None:
        notes.append("Slopes with a prior are shrunk towards 0, or a learner's towards 1.")
    if any(isinstance(term, Unstructured) for term in posterior.model.terms):
        notes.append("Unless y holds many fields, this K's standard errors can be far too small.")
    if posterior.surface is not None:
        notes.append("Variances are those where the local scale is 1.")
    return notes


def _notes_on_totals(posterior: Posterior) -> list[str]:
    totals = getattr(posterior.model.observation, "held_out", None)
    if totals is None:
        return []
    notes = []
    before, after, _, worst_time = totals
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
    return notes


def _notes_on_learner(posterior: Posterior, labels: list[str]) -> list[str]:
    columns = posterior.design.columns
    if columns.learner is None:
        return []
    notes = []
    if posterior.v_missed:
        notes.append("Noise cannot be told from the learner's errors, so every std includes it.")
    unread = [labels[index] for index in columns.groups if index not in columns.learner.inputs]
    if unread:
        notes.append(f"The learner does not read {', '.join(unread)}, which only have levels.")
    return notes


def _notes_on_outliers(positions: Sequence[int]) -> list[str]:
    if not len(positions):
        return []
    listed = ", ".join(map(str, positions[:_MOST_LISTED_OUTLIERS]))
    if len(positions) > _MOST_LISTED_OUTLIERS:
        listed += ", …"
    return [f"{len(positions):,} row(s) were discounted as gross errors: {listed}."]


def _anisotropy(ratio: float, direction: Array) -> str:
    if ratio == 1:
        return "none"
    if len(direction) == 2:
        return f"{ratio:.2f} at azimuth {np.degrees(np.arctan2(*direction)) % 180:.0f}°"
    return f"{ratio:.2f} along ({', '.join(f'{part:.2f}' for part in direction)})"


def _aligned(table: Table) -> str:
    """A table as text, with its first column on the left and the others on the right."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    padded = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in table)
    return "\n".join("  ".join(row).rstrip() for row in padded)
