"""Training rows held in memory, indexed by site."""

import operator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._geometry import Geometry
from .._utils.typing import Array
from .._utils.workers import Workers, fold, slices
from .design import Design
from .keys import coarsened
from .rows import CHUNK_ROWS, Rows, chunks_of, is_read_only_map, read
from .sites import Contrasts, Sites, first_of_runs, merge
from .surface import VarianceSurface

_REGION_BITS = 6
_CLOSE = 0.05  # of the usual step between sites that differ
_TRACED_SHARE = 0.75  # of the sites
_FEWEST_DIFFERENCES = 10
# Rounding explains ties if the values of the closest pairs of sites differ by few last digits.
_CLOSEST_PAIRS = 20
_ROUNDING_STEPS = 2.5


@dataclass(frozen=True)
class SiteIndex:
    """The training rows, unmoved, and a permutation that sorts them by site."""

    rows: Rows
    keys: Array  # sorted; without rows of weight zero, copies and outliers
    order: Array  # the row that each key belongs to
    checksums: Array | None = None  # of each row, if it lies in a file that could change

    @classmethod
    def of(cls, rows: Rows, design: Design, workers: Workers) -> "SiteIndex":
        """Sort the rows by site, leaving out those of weight zero and copied readings."""
        keys, order = sorted_keys(design, rows, workers)
        if not rows.weight.all():
            weighted = rows.weight[order] > 0
            keys = keys[weighted]
            order = order[weighted]
        index = cls(rows, keys, order)
        columns = design.columns
        # Equal counts are common and bias no σε², and areas may share a centre: seek no copies.
        # Censored rows tie at their limit.
        has_ties = not design.observation.is_normal or rows.censoring is not None
        if has_ties or columns.quadrature is not None:
            return index

        def copies(run: slice) -> Array:
            X = read(rows.X, order[run])
            y = read(rows.y, order[run])
            return is_copy(columns.geometry, keys[run], X[:, columns.coordinates], y)

        kept = ~np.concatenate(list(workers.map(copies, index.chunks(), "finding copies")))
        return index if kept.all() else cls(rows, keys[kept], order[kept])

    @property
    def n_copies(self) -> int:
        """The number of rows left out as copies of a neighbouring site's reading."""
        return int(np.count_nonzero(self.rows.weight)) - len(self.order)

    def without(self, rows: Array) -> "SiteIndex":
        """A copy that leaves the rows at these positions out of the index."""
        if not len(rows):
            return self
        is_kept = ~np.isin(self.order, rows)
        return replace(self, keys=self.keys[is_kept], order=self.order[is_kept])

    def owned(self) -> "SiteIndex":
        """A copy with its own rows. Those that stay in a read-only memory map get checksums."""
        rows = self.rows.owned()
        if not any(map(is_read_only_map, rows.fields.values())):
            return replace(self, rows=rows)
        checksums = np.concatenate([rows.take(run).checksums() for run in self._runs()])
        return replace(self, rows=rows, checksums=checksums)

    def verified(self) -> "SiteIndex":
        """A copy without checksums, once every row has been found to match its own."""
        if self.checksums is None:
            return self
        for run in self._runs():
            self.take(run)
        return replace(self, checksums=None)

    def take(self, index: slice | Array) -> Rows:
        """Return the indexed rows. Raise if their file has been overwritten since the fit."""
        rows = self.rows.take(index)
        if self.checksums is not None and np.any(rows.checksums() != self.checksums[index]):
            raise ValueError(
                "The training data have been overwritten since the fit. A read-only memory map is "
                "kept by reference: fit again, on a copy if you mean to change its file."
            )
        return rows

    def unweighted(self) -> Array:
        """The positions of the rows of weight zero."""
        is_unweighted = self.rows.weight == 0
        is_unweighted[self.order] = False  # a family's working weight may underflow
        return np.flatnonzero(is_unweighted)

    def _runs(self) -> list[slice]:
        return chunks_of(len(self.rows), self.rows.X.shape[1] + self.rows.y.shape[1])

    def chunks(self) -> list[slice]:
        """Slices of ``order``, of about ``CHUNK_ROWS`` rows, that never split a site."""
        starts = np.unique(self.keys.searchsorted(self.keys[::CHUNK_ROWS])).tolist()
        return [slice(*run) for run in pairwise([*starts, len(self.keys)])]

    def merged(
        self, design: Design, index: slice | Array, surface: VarianceSurface | None = None
    ) -> tuple[Sites, Contrasts]:
        """Merge the rows ``order[index]`` into sites and their contrasts."""
        return merge(design, self.keys[index], self.take(self.order[index]), surface)

    def gathered(self, design: Design) -> Sites:
        """All the rows, merged into sites."""
        return fold((self.merged(design, run)[0] for run in self.chunks()), operator.add)

    def holds(self, keys: Array) -> Array:
        """Whether each key is that of a training site."""
        return np.asarray(self.keys.take(self.keys.searchsorted(keys), mode="clip") == keys)

    def find(self, design: Design, rows: Rows) -> tuple[Array, Sites]:
        """Return the positions of the rows that lie at training sites, and those sites."""
        keys = design.columns.keys(rows)
        observed = np.flatnonzero(self.holds(keys))
        distinct, which = np.unique(keys[observed], return_inverse=True)
        starts = self.keys.searchsorted(distinct)
        counts = self.keys.searchsorted(distinct, side="right") - starts
        # The ranges from each start, of each count, one after another.
        index = np.arange(counts.sum()) + (starts + counts - np.cumsum(counts)).repeat(counts)
        sites, _ = self.merged(design, index)
        return observed, sites[which]


def sorted_keys(design: Design, rows: Rows, workers: Workers) -> tuple[Array, Array]:
    """The keys of the rows in rising order, and the row that each belongs to."""
    columns = design.columns
    keys = np.empty(len(rows), dtype=np.uint64)

    def fill(run: slice) -> None:
        keys[run] = columns.keys(rows.take(run))

    list(workers.map(fill, slices(len(keys), CHUNK_ROWS), "indexing sites"))
    # A radix pass groups the rows by region, so that workers can sort the regions in parallel.
    regions = coarsened(columns.geometry, keys, _REGION_BITS).astype(np.uint8)
    index_type = np.int32 if len(keys) < 2**31 else np.int64
    order: Array = regions.argsort(kind="stable").astype(index_type)
    ends = np.unique(np.append(0, np.cumsum(np.bincount(regions))))
    in_order = np.empty_like(keys)

    def sort(run: slice) -> None:
        unsorted = keys.take(order[run])
        rising = unsorted.argsort()
        in_order[run] = unsorted.take(rising)
        order[run] = order[run].take(rising)

    runs = [slice(*run) for run in pairwise(ends)] if len(keys) > CHUNK_ROWS else [slice(None)]
    list(workers.map(sort, runs, "sorting sites"))
    return in_order, order


def is_copy(geometry: Geometry, keys: Array, coordinates: Array, y: Array) -> Array:
    """For rows in the order of their keys, whether each one's site copies an earlier site."""
    opens = first_of_runs(keys)
    starts = np.flatnonzero(opens)
    extremes = np.hstack([np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)])
    ties = ~first_of_runs(extremes)[1:]  # whether each site has the values of the one before
    if ties.all() or not ties.any():
        return np.zeros(len(keys), dtype=bool)
    points = geometry.embed(coordinates[starts])
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    usual_step = np.median(steps[~ties])
    copies = np.zeros(len(starts), dtype=bool)
    # Real ties, such as days without rain, occur at any distance; copies only at short ones.
    # So do the vertices of contours, of which most repeat the one before.
    is_traced = np.mean(ties & (steps < usual_step / 2)) > _TRACED_SHARE
    far_ties = ties[steps >= usual_step]
    if is_traced and np.sum(~far_ties) > max(np.sum(far_ties), _FEWEST_DIFFERENCES):
        copies |= _repeats_in_cell(points, extremes, usual_step)
    close = steps < _CLOSE * usual_step
    ties_when_close = close.any() and ties[close].mean() > max(0.5, 2 * ties[~close].mean())
    if ties_when_close and not _rounding_explains_ties(extremes[:, 0], steps):
        copies |= _repeats_within(points, extremes, _CLOSE * usual_step)
    return np.asarray(copies[np.cumsum(opens) - 1])


def _repeats_in_cell(points: Array, values: Array, width: float) -> Array:
    """Whether an earlier point in the same cell of a grid has each point's values."""
    cells = (points - points.min(axis=0)) // width
    _, first = np.unique(np.hstack([values, cells]), axis=0, return_index=True)
    return ~np.isin(np.arange(len(points)), first)


def _repeats_within(points: Array, values: Array, distance: float) -> Array:
    """Whether the last earlier point that has each point's values lies within a distance."""
    order = np.lexsort(values.T)
    steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
    repeats = np.zeros(len(points), dtype=bool)
    repeats[order[1:]] = ~first_of_runs(values[order])[1:] & (steps < distance)
    return repeats


def _rounding_explains_ties(values: Array, steps: Array) -> bool:
    """Whether the closest sites that differ do so by only a step or two of the last digit."""
    differences = np.abs(np.diff(values))
    closest = differences[steps.argsort(kind="stable")]
    closest = closest[closest > 0][:_CLOSEST_PAIRS]
    last_digit = np.diff(np.unique(values)).min(initial=np.inf)
    return bool(len(closest) and np.median(closest) < _ROUNDING_STEPS * last_digit)
