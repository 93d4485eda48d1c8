"""What maps and checks have in common."""

from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from .._frontend.base import BaseFRK


def axes_or_new(ax: Axes | None) -> Axes:
    """The compressed layout keeps a colour bar as tall as its map."""
    return plt.figure(layout="compressed").add_subplot() if ax is None else ax


def on_sphere(model: BaseFRK) -> bool:
    """Whether its coordinates are longitude and latitude."""
    return bool(model.metric == "great_circle")
