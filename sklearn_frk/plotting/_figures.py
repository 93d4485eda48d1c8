"""Helpers that the maps and the diagnostic plots share."""

from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.transforms import Bbox

from .._estimators.base import BaseFRK

_BAR_INCHES = 0.14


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
        frame, room = ax.get_position(), ax.get_position(original=True)
        gap = bar.get_position(original=True).x0 - room.x1
        width = _BAR_INCHES * ax.figure.dpi / ax.figure.bbox.width
        return Bbox.from_bounds(frame.x1 + gap, frame.y0, width, frame.height)


def on_sphere(model: BaseFRK) -> bool:
    """Whether the model's coordinates are longitude and latitude."""
    return model.metric_ == "great_circle"


def require_knots(model: BaseFRK) -> None:
    """Refuse to draw the knots of a model that has none."""
    if not model.knots_:
        raise ValueError("A fit with a Variogram has no knots. See it with plot_semivariogram.")
