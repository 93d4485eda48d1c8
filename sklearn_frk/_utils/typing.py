"""Type aliases shared across the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no annotations
Tree: TypeAlias = Any  # a scipy.spatial.KDTree
Matrix: TypeAlias = Any  # an Array or a Sparse, used only through operators that both have
# Independent parts, each under the coordinates that points must have in common to share it.
Variances: TypeAlias = dict[tuple[int, ...], Array]
