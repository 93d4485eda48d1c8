"""The folds in which a fit holds out its own training rows."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Space
from .._geometry.spatial_folds import centres_of, spatial_folds
from .._utils.typing import Array
from .columns import Columns
from .station_groupings import Places

_N_FOLDS = 5
_N_CROSSED_FOLDS = 3
_FEWEST_DISTRICTS = 2 * _N_FOLDS
_WITHIN_DISTRICTS = 0.2  # the most that they may hold of the variance of the positions


@dataclass(frozen=True)
class RowFolds:
    """A fold for each training place, which may be crossed with folds of another column."""

    space: Space  # of one or two dimensions
    columns: Array  # of X, that hold the places
    points: Array  # the distinct training places
    folds: Array  # of each
    crossed: int | None = None  # a column of X, such as the time, whose values are held out too
    cuts: Array = field(default_factory=lambda: np.zeros(0))  # between the runs of its values

    @classmethod
    def of(cls, columns: Columns, X: Array, n_folds: int = _N_FOLDS) -> "RowFolds":
        """Folds of places that suit a map of the rows' convex hull."""
        places = Places.of(columns, X)
        random = np.random.RandomState(0)
        targets = places.map_points(random)
        district = _districts(places.points, places.of_rows, X[:, columns.covariates])
        centres = centres_of(places.points, district)
        folds = spatial_folds(centres, targets, min(n_folds, len(centres)), random).of_places
        return cls(places.space, places.columns, places.points, folds[district].astype(np.int8))

    def with_single_places(self) -> "RowFolds":
        """Folds that hold out both whole blocks and single places.

        The first half of the folds remain, and the places of the others are shared among them at
        random. So some held-out places lie as far from the rest as a map's do, and some as near as
        the data's own.
        """
        n_folds = int(self.folds.max()) + 1
        n_kept = math.ceil(n_folds / 2)
        random_folds = np.random.RandomState(0).permutation(len(self.folds)) % n_kept
        folds = np.where(self.folds < n_kept, self.folds, random_folds)
        return replace(self, folds=folds.astype(np.int8))

    def crossed_with(self, column: int, X: Array, most_runs: int) -> "RowFolds":
        """Folds that hold out values of a column too, such as periods of time.

        The sorted values are cut into runs, which go to three folds in turn. Return ``self`` if
        there are too few values, or if a fold would leave fewer than two training rows.
        """
        values = np.unique(X[~np.isnan(X[:, column]), column])
        if len(values) < _N_CROSSED_FOLDS:
            return self
        runs = np.array_split(values, min(len(values), most_runs))
        cuts = [(before[-1] + after[0]) / 2 for before, after in pairwise(runs)]
        folds = replace(self, crossed=column, cuts=np.array(cuts))
        return folds if min(map(len, folds.training_rows(X))) > 1 else self

    def __len__(self) -> int:
        return len(self._trees) * self._n_crossed_folds

    def of_places(self, X: Array) -> Array:
        """The fold of the training place that is nearest to each row."""
        return np.asarray(self._distances(X).argmin(axis=1))

    def distances_to_others(self, X: Array) -> Array:
        """The distances from each row to the nearest training place, and to one of another fold."""
        return np.sort(self._distances(X), axis=1)[:, :2]

    def training_rows(self, X: Array) -> list[Array]:
        """The positions of the rows that remain when each fold is held out.

        A crossed fold is a pair of a fold of places and one of values, and holds out both.
        """
        of_places = self.of_places(X)
        place_folds = range(len(self._trees))
        if self.crossed is None:
            return [np.flatnonzero(of_places != fold) for fold in place_folds]
        of_values = self._of_values(X)
        return [
            np.flatnonzero((of_places != place_fold) & (of_values != value_fold))
            for place_fold, value_fold in product(place_folds, range(_N_CROSSED_FOLDS))
        ]

    def shares(self, X: Array) -> Array:
        """Weights of the folds' models at each row, by inverse squared distance to the fold.

        So a row at or beside a training place is given to the model that has not seen that place.
        """
        squares = self._distances(X) ** 2
        least = squares.min(axis=1, keepdims=True)
        weights = np.divide(least, squares, np.ones(squares.shape), where=squares > least)
        weights[weights < 1e-12] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        crossed = np.eye(self._n_crossed_folds)[self._of_values(X)]
        return np.asarray(weights[:, :, None] * crossed[:, None]).reshape(len(X), len(self))

    @property
    def _n_crossed_folds(self) -> int:
        return 1 if self.crossed is None else _N_CROSSED_FOLDS

    def _of_values(self, X: Array) -> Array:
        """The fold of each row's value in the crossed column."""
        if self.crossed is None:
            return np.zeros(len(X), np.intp)
        return self.cuts.searchsorted(X[:, self.crossed]) % _N_CROSSED_FOLDS

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(self.points[self.folds == fold]) for fold in np.unique(self.folds)]

    def _distances(self, X: Array) -> Array:
        """The distance from each row to the nearest place of each fold."""
        points = self.space.embed(X[:, self.columns])
        return np.column_stack([tree.query(points)[0] for tree in self._trees])


def district_column(columns: Columns, X: Array, candidates: list[int]) -> list[int]:
    """The first of some columns that has one value in each of several districts, if any has."""
    places = Places.of(columns, X)
    for column in candidates:
        districts = _districts(places.points, places.of_rows, X[:, [column]])
        if districts.max() + 1 < len(places.points):
            return [column]
    return []


def _districts(points: Array, place: Array, covariates: Array) -> Array:
    """The number of each place's district, or of the place itself if there are no districts.

    A district is a compact group of places with one value of a covariate, by which a learner could
    recognise it. Codes that count upwards are taken for classes, which a map will have too.
    """
    best = np.arange(len(points))
    spread = points.var(axis=0).sum()
    for column in covariates.T:
        at_places = np.empty(len(points))
        at_places[place] = column
        values, district = np.unique(at_places, return_inverse=True)
        is_coarser = _FEWEST_DISTRICTS <= len(values) <= min(len(points) / 2, best.max())
        if not is_coarser or not np.array_equal(at_places[place], column):
            continue
        is_code = np.all(values % 1 == 0) and np.ptp(values) < 2 * len(values)
        means = centres_of(points, district)
        within = np.sum((points - means[district]) ** 2) / (len(points) - len(values))
        if not is_code and within < _WITHIN_DISTRICTS * spread:
            best = district
    return best
