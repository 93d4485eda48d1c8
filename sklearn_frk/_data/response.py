"""What y is when it is not Gaussian."""

from dataclasses import dataclass

import numpy as np

from .._model.observation.families import FAMILIES
from .._utils.typing import Array
from .rows import Rows


@dataclass(frozen=True)
class Response:
    """A family by its name, and the column of X that holds the exposure, if one does."""

    family: str
    exposure: int | None
    mean_y: float = 1.0  # of the training rows; or 1 if all are zero
    is_all_zero: bool = False
    is_binary: bool = False  # whether each row is a single trial
    has_working_rows: bool = False  # whether the rows hold working values, as a posterior's do
    deflation: float = 0.0  # the share of its variance by which the latent mean is lowered
    # For each training shape, the link of its mean rate less its mean latent value.
    offsets: Array | None = None

    def exposures(self, X: Array) -> Array:
        """Give the exposure of each row of a dense X."""
        return np.ones(len(X)) if self.exposure is None else X[:, self.exposure]

    def offset(self, X: Array) -> Array | float:
        """Give the offset of each row of a dense X, whose last column holds any shapes."""
        return 0.0 if self.offsets is None else self.offsets[X[:, -1].astype(np.int64)]

    def empirical(self, rows: Rows) -> Array:
        """Y on the scale of the link. The design and the scales of the axes are found from it."""
        if self.has_working_rows:
            return rows.y
        family = FAMILIES[self.family]()
        return family.empirical(rows.y[:, 0], self.exposures(rows.X), self.mean_y)[:, None]
