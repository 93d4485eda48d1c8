"""Maps of a fitted model, or curves on a line, and the helpers that all figures share."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.transforms import Bbox
from numpy.typing import NDArray
from sklearn.base import is_classifier

from .._data.rows import Rows
from .._estimators.base import BaseFRK
from .._geometry.sphere import Sphere
from .._grids.grid import Grid
from .._grids.model_inputs import Inputs
from .._grids.predict import predict_grid
from .._input.geometries import COORDINATE_NAMES
from .._utils.unwrapping import require_single_fit

_Z_95 = 1.959964  # the half-width of a central 95% interval, in standard errors
_GLOBAL_GAP = 20  # degrees; longitudes that leave no wider gap go round the globe
_KNOT_MARKERS = "o^sD"
_BAR_INCHES = 0.14


def plot_prediction(
    model: Any, *, field: int = 0, ax: Axes | None = None, **grid_params: Any
) -> Axes:
    """Map the kriging mean; on a line, draw it with a 95% band for the hidden process.

    Parameters
    ----------
    model : FRKRegressor, FRKClassifier or GeneralizedFRKRegressor
        A fitted model with one or two coordinates.
    field : int, default=0
        Which column of a 2-D y to show.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.
    **grid_params
        Passed to `FRKRegressor.predict_grid`: ``region``, ``spacing``, ``shape``, ``covariates``,
        ``max_distance``, and a single time as ``times``. A third coordinate goes in ``covariates``.
        The map is blank outside a ``region`` of polygons.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    inputs = Inputs.of(model, grid_params.get("covariates"))
    grid = _grid(model, inputs, field, grid_params)
    ax = axes_or_new(ax)
    mean = grid["mean"]
    label = _mean_label(inputs)
    if mean.ndim == 2:
        return _draw_map(inputs, mean, label, "viridis", ax)
    line = _draw_curve(inputs, mean, label, ax)
    lower, upper = (mean + z * grid["std"] for z in (-_Z_95, _Z_95))
    is_normal = not hasattr(inputs.fit, "predict_latent")
    band = "95% interval" if is_normal else "± 1.96 standard errors"
    x = line.get_xdata()
    colour = line.get_color()
    ax.fill_between(x, lower, upper, facecolor=colour, alpha=0.25, label=band)
    ax.legend()
    return ax


def plot_std(model: Any, *, field: int = 0, ax: Axes | None = None, **grid_params: Any) -> Axes:
    """Map the kriging standard error of the hidden process; on a line, draw its curve.

    Parameters
    ----------
    model : FRKRegressor, FRKClassifier or GeneralizedFRKRegressor
        A fitted model with one or two coordinates.
    field : int, default=0
        Which column of a 2-D y to show.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.
    **grid_params
        Passed to `FRKRegressor.predict_grid`, as in `plot_prediction`.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    inputs = Inputs.of(model, grid_params.get("covariates"))
    std = _grid(model, inputs, field, grid_params)["std"]
    ax = axes_or_new(ax)
    label = "kriging standard error"
    if std.ndim == 2:
        return _draw_map(inputs, std, label, "magma", ax)
    _draw_curve(inputs, std, label, ax)
    ax.set_ylim(bottom=0)
    return ax


def plot_local_scale(
    model: Any,
    *,
    region: Any = None,
    spacing: Any = None,
    shape: Any = None,
    max_distance: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the local standard deviation over the stationary one; on a line, draw its curve.

    Parameters
    ----------
    model : FRKRegressor, FRKClassifier or GeneralizedFRKRegressor
        A fitted model with one or two coordinates.
    region, spacing, shape, max_distance
        As in `FRKRegressor.predict_grid`. No covariates are needed.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    inputs = Inputs.of(model)
    _require_at_most_2d(inputs)
    require_single_fit(inputs.unwrapped.estimator, "plot_local_scale")
    posterior = inputs.unwrapped.estimator._posterior

    def local_scale(X: Any) -> Any:
        points = posterior.design.columns.points(Rows.to_predict(X))
        return np.sqrt(posterior.local_variance(points))

    scale = _mapped(inputs, local_scale, region, spacing, shape, max_distance)
    ax = axes_or_new(ax)
    label = "local scale"
    if scale.ndim == 1:
        _draw_curve(inputs, scale, label, ax)
        return ax
    _draw_map(inputs, scale, label, "RdBu_r", ax)
    widest = max(float(scale.max()), 1 / float(scale.min()), 1.5)
    ax.collections[-1].set_norm(LogNorm(1 / widest, widest))
    ticks = [t for t in (0.1, 0.2, 0.5, 0.7, 1, 1.5, 2, 5, 10) if 1 / widest <= t <= widest]
    bar = ax.collections[-1].colorbar
    if bar is not None:
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        bar.minorticks_off()
    return ax


def plot_knots(model: Any, *, ax: Axes | None = None) -> Axes:
    """Mark the knots of each resolution; on a line, in one row for each.

    Parameters
    ----------
    model : FRKRegressor, FRKClassifier or GeneralizedFRKRegressor
        A fitted model with one or two coordinates.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure. Over a map, the knots take that map's range of
        longitudes, such as 0 to 360. Over a curve, they lie along the bottom.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    inputs = Inputs.of(model)
    _require_at_most_2d(inputs)
    ax = axes_or_new(ax)
    require_knots(inputs.fit)
    if _dimension(inputs) == 1:
        _mark_knots_on_line(inputs, ax)
    else:
        _mark_knots_on_map(inputs, ax)
    # Knots fill the frame, so the legend goes under it.
    legend = ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, ncols=2, fontsize="small"
    )
    for handle in legend.legend_handles[-len(inputs.fit.knots_) :]:
        plt.setp(handle, sizes=[30])
    return ax


def _dimension(inputs: Inputs) -> int:
    return inputs.columns.geometry.space.dimension


def _require_at_most_2d(inputs: Inputs) -> None:
    if _dimension(inputs) > 2:
        raise ValueError(
            "Only one or two coordinates can be mapped, and this model has three. Draw a slice "
            "yourself, from knots_ or from diagnostics.local_scale."
        )


def _grid(model: Any, inputs: Inputs, field: int, grid_params: dict[str, Any]) -> Any:
    """Return one field of ``predict_grid``, at a single time."""
    for layer in ("quantiles", "exceedance"):
        if grid_params.get(layer) is not None:
            raise ValueError(
                f"This plot does not show {layer}. Draw that layer of the grid instead: "
                f"model.predict_grid({layer}=...)[{layer!r}].plot()."
            )
    columns = inputs.columns
    covariates = grid_params.get("covariates")
    if columns.geometry.dimension - (columns.time_kind is not None) == 3:
        third = inputs.names[columns.coordinates[2]]
        if not isinstance(covariates, Mapping) or third not in covariates:
            raise ValueError(
                "Only one or two coordinates can be mapped, and this model has three. Draw a slice "
                f"instead, with the third as a number or a raster: covariates={{{third!r}: 0}}."
            )
    n_fields = int(np.prod(inputs.unwrapped.estimator._field_shape))
    if not (isinstance(field, Integral) and -n_fields <= field < n_fields):
        raise ValueError(f"field must be an integer from 0 to {n_fields - 1}; got {field!r}.")
    grid = predict_grid(model, **grid_params).isel(field=field, missing_dims="ignore")
    if grid.sizes.get("time", 1) > 1:
        raise ValueError("A map shows one time. Give times a single one, and draw a map for each.")
    grid = grid.isel(time=0, missing_dims="ignore")
    return _with_shifted_longitudes(
        inputs, grid, grid_params.get("region", grid_params.get("like"))
    )


def _mapped(
    inputs: Inputs, function: Any, region: Any, spacing: Any, shape: Any, max_distance: Any
) -> Any:
    """Map a function of the place alone, which is constant in time."""
    grid = Grid.of(inputs, region, spacing, shape, None, dict.fromkeys(inputs.names))
    values = _with_shifted_longitudes(inputs, grid.at_places(function, max_distance), region)
    return values.isel(time=0, drop=True, missing_dims="ignore")


def map_of_places(inputs: Inputs, function: Any, label: str, ax: Axes, *where: Any) -> Axes:
    """Draw a function of the place alone, as a map, or as a curve on a line."""
    values = _mapped(inputs, function, *where)
    if values.ndim == 2:
        return _draw_map(inputs, values, label, "viridis", ax)
    _draw_curve(inputs, values, label, ax)
    return ax


def _with_shifted_longitudes(inputs: Inputs, grid: Any, region: Any) -> Any:
    """Shift a grid by a multiple of 360° to match ``plot_knots``, unless a region is given."""
    if _on_sphere(inputs) and region is None and "lon" in grid.dims:
        centre = grid["lon"].values.mean()
        shift = _longitudes_near(_middle_longitude(inputs), centre) - centre
        return grid.assign_coords(lon=grid["lon"].values + shift)
    return grid


def _mean_label(inputs: Inputs) -> str:
    if is_classifier(inputs.fit):
        return "probability"
    return "expected value" if hasattr(inputs.fit, "predict_latent") else "kriging mean"


def _draw_curve(inputs: Inputs, values: Any, label: str, ax: Axes) -> Any:
    (line,) = ax.plot(values[values.dims[0]].values, values.values, label=label)
    ax.set(xlabel=_coordinate_labels(inputs)[0], ylabel=label)
    _title_time(values, ax)
    return line


def _draw_map(inputs: Inputs, values: Any, label: str, cmap: str, ax: Axes) -> Axes:
    y, x = (values[name].values for name in values.dims)
    # Rasterised, or a PDF would hold a polygon for every node.
    mesh = ax.pcolormesh(x, y, values.values, shading="nearest", cmap=cmap, rasterized=True)
    add_colour_bar(mesh, ax, label)
    _frame_map(inputs, ax)
    _title_time(values, ax)
    return ax


def _title_time(values: Any, ax: Axes) -> None:
    if "time" in values.coords:
        time = values["time"].values
        if time.dtype.kind == "M":
            ax.set_title(str(np.datetime_as_string(time, "auto")).replace("T", " "))
        else:
            number = time / np.timedelta64(1, "D") if time.dtype.kind == "m" else time
            ax.set_title(f"time {number:g}")


def _mark_knots_on_line(inputs: Inputs, ax: Axes) -> None:
    if ax.has_data():  # heights are shares of the frame, so that the curve there keeps its scale
        step = 0.04
        transform = ax.get_xaxis_transform()
    else:
        step = 1
        transform = ax.transData
        n_rows = len(_knots(inputs))
        ax.set(xlabel=_coordinate_labels(inputs)[0], ylabel="resolution")
        ax.set(yticks=range(1, n_rows + 1), ylim=(0.5, n_rows + 0.5))
    for resolution, knots in enumerate(_knots(inputs), 1):
        heights = np.full(len(knots), resolution * step)
        ax.scatter(knots[:, 0], heights, transform=transform, **_knot_style(resolution, len(knots)))


def _mark_knots_on_map(inputs: Inputs, ax: Axes) -> None:
    middle = float(np.mean(ax.get_xlim())) if ax.has_data() else _middle_longitude(inputs)
    for resolution, knots in enumerate(_knots(inputs), 1):
        x = _longitudes_near(middle, knots[:, 0]) if _on_sphere(inputs) else knots[:, 0]
        ax.scatter(x, knots[:, 1], **_knot_style(resolution, len(knots)))
    _frame_map(inputs, ax)


def _knot_style(resolution: int, n_knots: int) -> dict[str, Any]:
    area = np.clip(300 / np.sqrt(n_knots) / resolution, 0.5, 50)
    return {
        "s": area,
        "marker": _KNOT_MARKERS[(resolution - 1) % len(_KNOT_MARKERS)],
        "edgecolors": "white",  # to stand out on any map
        "linewidths": area / 60,
        "zorder": 1 + 1 / resolution,  # the few coarse knots go over the many fine ones
        "label": f"resolution {resolution}: {n_knots:,} knots",
    }


def _frame_map(inputs: Inputs, ax: Axes) -> None:
    """Label the axes, and give a distance the same length along both at the middle of the map."""
    xlabel, ylabel = _coordinate_labels(inputs)
    latitude = np.mean(np.clip(ax.get_ylim(), -90, 90)) if _on_sphere(inputs) else 0
    is_alike = inputs.columns.geometry.space.has_alike_axes
    aspect = 1 / np.cos(np.radians(latitude)) if is_alike else "auto"
    ax.set(xlabel=xlabel, ylabel=ylabel, aspect=aspect)


def _coordinate_labels(inputs: Inputs) -> list[str]:
    dimension = min(_dimension(inputs), 2)
    if inputs.names[0] in (0, COORDINATE_NAMES[0]):
        return ["longitude (°E)", "latitude (°N)"] if _on_sphere(inputs) else ["x", "y"][:dimension]
    names = np.array(inputs.names)[inputs.columns.coordinates[:dimension]]
    dollar = r"\$" if plt.rcParams["text.parse_math"] else "$"  # a pair would enclose a formula
    return [name.replace("$", dollar) for name in names]


def _middle_longitude(inputs: Inputs) -> float:
    """Return the meridian opposite the widest gap in the finest knots, or 0 if none is wide."""
    if not inputs.fit.knots_:
        return float(inputs.columns.geometry.region[0].mean())
    longitudes = np.sort(_knots(inputs)[-1][:, 0])
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    if gaps.max() <= _GLOBAL_GAP:
        return 0.0
    # Counting east from the western edge takes a map past 180, and never below −180.
    west = longitudes[(gaps.argmax() + 1) % len(gaps)]
    return float(west + (360 - gaps.max()) / 2)


def _longitudes_near(middle: float, longitudes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Shift longitudes by multiples of 360° to within 180° of ``middle``."""
    return longitudes - 360 * np.round((longitudes - middle) / 360)


def _knots(inputs: Inputs) -> list[NDArray[np.float64]]:
    return [inputs.coordinates(level, "plot_knots") for level in inputs.fit.knots_]


def _on_sphere(inputs: Inputs) -> bool:
    return isinstance(inputs.columns.geometry.space, Sphere)


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or new Axes in a layout that leaves no gap beside a colour bar."""
    return plt.figure(layout="compressed").add_subplot() if ax is None else ax


def add_colour_bar(picture: ScalarMappable, ax: Axes, label: str) -> None:
    """Add a colour bar as tall as the map, even if a fixed aspect ratio shrinks the map."""
    bar = ax.figure.colorbar(picture, ax=ax, label=label).ax
    locator: Any = _ColourBarLocator(ax, bar)
    bar.set_axes_locator(locator)


class _ColourBarLocator:
    """An axes locator that puts a colour bar beside the map whenever it is drawn."""

    def __init__(self, ax: Axes, bar: Axes) -> None:
        self._ax = ax
        self.get_subplotspec = bar.get_subplotspec  # tight_layout asks the locator for it

    def __call__(self, bar: Axes, renderer: Any) -> Bbox:
        ax = self._ax
        ax.apply_aspect()
        bar.set_box_aspect(None)  # a constrained layout sets one again each time
        frame = ax.get_position()
        room = ax.get_position(original=True)
        gap = bar.get_position(original=True).x0 - room.x1
        width = _BAR_INCHES * ax.figure.dpi / ax.figure.bbox.width
        return Bbox.from_bounds(frame.x1 + gap, frame.y0, width, frame.height)


def on_sphere(model: BaseFRK) -> bool:
    return model.metric_ == "great_circle"


def require_knots(model: BaseFRK) -> None:
    if not model.knots_:
        raise ValueError("A fit with a Variogram has no knots. See it with plot_semivariogram.")
