"""SciPy's BLAS and LAPACK, callable from compiled loops on parts of larger arrays."""

# Numba's own annotations do not cover the parts that generate code.
# mypy: disable-error-code="attr-defined, import-untyped, no-untyped-call"

from collections.abc import Callable
from ctypes import CFUNCTYPE, c_void_p
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

# The letters by which BLAS and LAPACK take their options.
LEFT = np.uint8(ord("L"))
RIGHT = np.uint8(ord("R"))
UPPER = np.uint8(ord("U"))
PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))

_ROUTINES = {"blas": ("dgemm", "dsymm", "dsyrk", "dtrmm"), "lapack": ("dlauum", "dpotrf", "dtrtri")}


def require_32_bit_integers(ilaver: Callable[..., None]) -> None:
    """Refuse a LAPACK whose integers have 64 bits, which its routine for the version reveals."""
    # Each of the version's three numbers gets two words. Only a 64-bit integer fills the second.
    version = np.full((3, 2), -1, np.int32)
    ilaver(*(part.ctypes.data for part in version))
    if np.any(version[:, 1] != -1):
        raise ImportError(
            "This SciPy was built on a LAPACK with 64-bit integers, which sklearn_frk cannot call. "
            "Install SciPy from PyPI's wheels or from conda-forge."
        )


def _link_routines() -> None:
    """Let compiled code refer to the routines by name. With addresses, it could not be cached."""
    ilaver = get_cython_function_address("scipy.linalg.cython_lapack", "ilaver")
    require_32_bit_integers(CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)(ilaver))
    for library, names in _ROUTINES.items():
        for name in names:
            address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
            binding.add_symbol(f"sklearn_frk_{name}", address)


_link_routines()


def _pointer_to(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    """Generate a pointer to an array's first element, or to a copy of a scalar."""
    if isinstance(numba_type, types.Array):
        pointer = context.make_array(numba_type)(context, builder, value).data
    else:
        if isinstance(numba_type, types.Integer) and numba_type.bitwidth > 32:
            value = builder.trunc(value, ir.IntType(32))
        pointer = cgutils.alloca_once_value(builder, value)
    return builder.bitcast(pointer, cgutils.voidptr_t)


def _fortran_call(typing_context: Any, name: Any, *argument_types: Any) -> Any:
    """Return the signature and the code generator of ``call(name, *arguments)``.

    That calls the routine with each argument passed by reference, as Fortran expects.
    """
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = cgutils.unpack_tuple(builder, values[1])
        pointers = [
            _pointer_to(context, builder, numba_type, value)
            for numba_type, value in zip(signature.args[1], arguments, strict=True)
        ]
        routine_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        symbol = f"sklearn_frk_{name.literal_value}"
        routine = cgutils.get_or_insert_function(builder.module, routine_type, symbol)
        builder.call(routine, pointers)

    return types.void(name, types.StarArgTuple.from_types(argument_types)), generate


def _refuse_uncompiled(*_: Any) -> None:
    raise RuntimeError(
        "sklearn_frk calls LAPACK from compiled loops, but NUMBA_DISABLE_JIT turns compiling off. "
        "Unset that environment variable."
    )


call: Any = (
    _refuse_uncompiled if config.DISABLE_JIT else intrinsic(prefer_literal=True)(_fortran_call)
)
