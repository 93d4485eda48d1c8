"""What maps and checks have in common."""

from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.transforms import Bbox

from .._estimators.base import BaseFRK

_BAR_INCHES = 0.14


def axes_or_new(ax: Axes | None) -> Axes:
    """The compressed layout leaves no gap between a map and its colour bar."""
    return plt.figure(layout="compressed").add_subplot() if ax is None else ax


def add_colour_bar(picture: ScalarMappable, ax: Axes, label: str) -> None:
    """Add a bar as tall as the map, which a fixed aspect may leave shorter than its room."""
    bar = ax.figure.colorbar(picture, ax=ax, label=label).ax
    locator: Any = _BesideTheMap(ax, bar)
    bar.set_axes_locator(locator)


class _BesideTheMap:
    """Where a colour bar goes, worked out whenever it is drawn."""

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
    """Whether its coordinates are longitude and latitude."""
    return model.metric_ == "great_circle"


def require_knots(model: BaseFRK) -> None:
    """Refuse to draw the knots of a model that has none."""
    if not model.knots_:
        raise ValueError("A fit with a Variogram has no knots. See it with plot_semivariogram.")
