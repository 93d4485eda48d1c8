"""What estimation is asked for, and what it hands back."""

from dataclasses import dataclass
from typing import NamedTuple

from .._families import Family
from .._fine_scale.field import FineField
from .._utils.typing import Array
from .likelihood import Solution

# σδ² stays above this share of the variance of y, so that D⁻¹ exists for noise-free data.
NUGGET_FLOOR = 1e-8


@dataclass(frozen=True)
class Settings:
    """The regressor's parameters that bear on estimation, already checked."""

    covariance: str
    n_resolutions: int
    n_knots: int | None  # None stands for "auto", here and for the next five
    knots: list[Array] | None
    anisotropy: bool | None
    noise_variance: float | None
    fine_scale: str | None
    local_variance: bool | None
    b: Array  # one value for all resolutions, or one for each
    estimate_b: bool
    tol: float
    max_iter: int

    @property
    def has_white_delta(self) -> bool:
        """Whether δ is white, whatever the data."""
        is_papers = self.covariance == "unstructured" or self.knots is not None
        return self.fine_scale == "white" or (self.fine_scale is None and is_papers)


class Step(NamedTuple):
    """One line of ``history_``."""

    log_likelihood: float
    fine_scale_variance: float
    b: Array

    @classmethod
    def at(cls, solution: Solution) -> "Step":
        """The line for a solution."""
        return cls(solution.restricted, solution.nugget.fine, solution.basis.b)


class Outcome(NamedTuple):
    """The last solution, and how it was reached."""

    solution: Solution
    history: tuple[Step, ...] = ()
    converged: bool = False
    fine_field: FineField | None = None  # None for a white δ
    family: Family | None = None  # None if y is Gaussian
