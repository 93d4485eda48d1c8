"""The paper's term: bisquares whose K is any positive definite matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from ..._basis.bisquare import Basis, Resolution
from ..._data.surface import VarianceSurface
from ..._solver.solution import Block, Prior
from ..._utils.typing import Array, Variances
from ..parameters import Parameter, Scales
from .term import RowsAt, Term


@dataclass(frozen=True)
class Unstructured(Term):
    """Bisquares whose K is any positive definite matrix, which EM estimates whole."""

    levels: Sequence[Resolution]
    precision: Array
    log_determinant: float

    name = "unstructured"

    @property
    def resolutions(self) -> Sequence[Resolution]:
        return self.levels

    def parameters(self, scales: Scales) -> list[Parameter]:
        return []

    def block(self, values: Mapping[str, float], local_variance: VarianceSurface | None) -> Block:
        return cast(Block, Prior(self.precision, self.log_determinant))

    def unrepresented(self, basis: Basis, values: Mapping[str, float], at: RowsAt) -> Variances:
        return {}
