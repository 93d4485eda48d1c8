"""A sample of the training rows as they were given, for checks that need single readings."""

import operator
from functools import partial

import numpy as np

from .._data.columns import Columns
from .._data.observations import Observations
from .._data.rows import Rows
from .._data.sites import first_of_runs
from .._data.sources import SitesWithRows
from .._utils.typing import Array

_N_SITES = 4000


def sample_rows(data: Observations, n_sites: int = _N_SITES) -> Rows:
    """Return rows at about so many sites, unmerged: site means would hide zeros and skewness."""
    assert isinstance(data.source, SitesWithRows)
    columns = data.design.columns
    keys = data.runs(n_sites).keys
    n_rows = len(keys) * data.totals.n_rows // data.totals.n_sites
    stride = 1 + n_rows // (2 * n_sites)
    parts = data.source.reduce_rows(partial(_at_sites, columns, keys, stride), operator.add)
    (rows,) = _at_sites(columns, keys, 1, Rows.joined(parts))
    return rows


def sample_readings(data: Observations, n_sites: int = _N_SITES) -> Rows:
    """Those rows without copies, which would predict each other perfectly. Zeros tie by nature."""
    rows = sample_rows(data, n_sites)
    return rows.take(np.flatnonzero(first_of_runs(rows.fingerprints()) | (rows.y[:, 0] == 0)))


def _at_sites(columns: Columns, keys: Array, stride: int, rows: Rows) -> list[Rows]:
    """Every ``stride``-th row at these sites, in an order that does not depend on the given one."""
    row_keys = columns.keys(rows)
    order = np.lexsort([rows.fingerprints(), row_keys])
    return [rows.take(order[np.isin(row_keys[order], keys)][::stride])]
