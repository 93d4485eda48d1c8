"""Cross-validation that judges a model where its map will be used."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_random_state

from ._geometry import GEOMETRIES, Plane, Sphere
from ._geometry.spatial_folds import Folds, distinct_rows, map_points, spatial_folds
from ._input.arguments import check_count
from ._input.places import read_places
from ._utils.typing import Array
from ._utils.warning import warn
from .exceptions import ExtrapolationWarning

__all__ = ["SpatialKFold"]

_MOST_DISTANCE_RATIO = 2
_MOST_CLASSES = 20  # a y with more distinct values is taken for a quantity


class SpatialKFold(BaseCrossValidator):
    """Folds whose held-out places lie as far from the rest as the map's places do.

    Random folds flatter a model when readings come in clusters, along lines or down boreholes,
    since each held-out row then has a closer neighbour than a place on the map would. This splitter
    holds out blocks of places, of the smallest size that makes the two distances alike. Evenly
    spread places need no blocks, and get random folds. The rows of one place, at any time or depth,
    always share a fold. `split` warns if no blocks give even half of the map's distance.

    If y holds classes and a fold lacks one, the folds exchange blocks, so that a score such as the
    AUC exists in each. A class stays in fewer folds if it is seen in too small an area.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    coords : list of int or str, default=None
        The columns of X that hold the coordinates; by default as in `FRKRegressor`. A
        third, which must come last, is a height or a depth. The other columns may hold anything.
    metric : {"auto", "euclidean", "great_circle"}, default="auto"
        As in `FRKRegressor`.
    targets : array-like, data frame or geometries, default=None
        The places at which you will predict: rows like those of X, or their coordinates alone.
        Polygons, such as a study area, are filled evenly, and so are lines. Geometries without a
        CRS are taken to have that of X. By default the targets fill the convex hull of the data,
        leaving out a few stray places.
    random_state : int, RandomState or None, default=0
        The seed. With an integer, the folds do not depend on the order of the rows.

    References
    ----------
    J. Linnenbrink, C. Milà, M. Ludwig and H. Meyer (2024), "kNNDM CV: k-fold nearest-neighbour
    distance matching cross-validation for map accuracy estimation", Geoscientific Model
    Development 17, 5897–5912.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk.model_selection import SpatialKFold
    >>> rng = np.random.default_rng(0)
    >>> farm = np.arange(200) // 5
    >>> X = rng.uniform(0, 100, (40, 2))[farm] + rng.normal(0, 0.01, (200, 2))
    >>> any(set(farm[train]) & set(farm[test]) for train, test in SpatialKFold().split(X))
    False
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coords: list[int] | list[str] | None = None,
        metric: str = "auto",
        targets: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.n_splits = check_count("n_splits", n_splits, least=2)
        self.coords = coords
        self.metric = metric
        self.targets = targets
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups
            They are ignored.

        Returns
        -------
        n_splits : int
            The number of folds.
        """
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and of the held-out rows of each fold.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or geometries of shape (n, n_features)
            The rows, as an estimator would take them. A polygon counts as its centroid.
        y : array-like of shape (n,), default=None
            With at most 20 distinct values, these are classes to spread over the folds. Any other
            y is ignored.
        groups : object, default=None
            It is ignored.

        Yields
        ------
        train, test : ndarray of ints
            The positions of the rows.
        """
        coordinates, targets, metric = read_places(X, self.targets, self.coords, self.metric)
        coordinates, place_of_row = distinct_rows(coordinates)
        if len(coordinates) < self.n_splits:
            raise ValueError(
                f"X has {len(coordinates)} distinct place(s), too few for n_splits={self.n_splits}"
                ". Use fewer folds, or check that coords names the coordinates."
            )
        random = check_random_state(self.random_state)
        space = _space_around(coordinates, metric)
        if targets is None:
            target_points = map_points(space, coordinates, random)
        else:
            target_points = space.embed(targets)
        has_class = _classes_at_places(y, place_of_row)
        places = space.embed(coordinates)
        folds = spatial_folds(places, target_points, self.n_splits, random, has_class)
        _warn_if_too_near(folds)
        fold_of_row = folds.of_places[place_of_row]
        for fold in range(self.n_splits):
            yield np.flatnonzero(fold_of_row != fold), np.flatnonzero(fold_of_row == fold)


def _space_around(coordinates: Array, metric: str) -> Plane | Sphere:
    ones = np.ones(len(coordinates))  # as the weights and the readings
    return GEOMETRIES[metric].enclosing(lambda summarise, _: summarise(coordinates, ones, ones))


def _classes_at_places(y: Any, place_of_row: Array) -> Array | None:
    """Return whether each place has each class, or None if y is not one column of classes."""
    labels = np.squeeze(np.asarray(y))
    if labels.shape != place_of_row.shape:
        return None
    if labels.dtype == object:  # text and missing values cannot be sorted together
        labels = labels.astype(str)
    classes, class_of_row = np.unique(labels, return_inverse=True)
    if len(classes) > _MOST_CLASSES:
        return None
    has_class = np.zeros((place_of_row.max() + 1, len(classes)), dtype=bool)
    has_class[place_of_row, class_of_row] = True
    return has_class


def _warn_if_too_near(folds: Folds) -> None:
    ratio = folds.target_distance / folds.held_out_distance
    if ratio > _MOST_DISTANCE_RATIO:
        warn(
            f"The places to be mapped lie {ratio:.3g} times as far from the data as held-out "
            "places can lie from the other folds, so the scores will flatter the map. If you will "
            "not predict everywhere in the data's convex hull, say where with `targets`. If most "
            "places crowd into a small area, thin them there.",
            ExtrapolationWarning,
        )
