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

LEFT, RIGHT, UPPER, PLAIN, TRANSPOSED = (np.uint8(ord(letter)) for letter in "LRUNT")
_ROUTINES = {"blas": ("dgemm", "dsymm", "dsyrk", "dtrmm"), "lapack": ("dlauum", "dpotrf", "dtrtri")}


def require_32_bit_integers(ilaver: Callable[..., None]) -> None:
    """Refuse a LAPACK whose integers have 64 bits, which its routine for the version reveals."""
    version = np.full((3, 2), -1, np.int32)
    ilaver(*(part.ctypes.data for part in version))
    if np.any(version[:, 1] != -1):
        raise ImportError(
            "This SciPy was built on a LAPACK with 64-bit integers, which sklearn_frk cannot call. "
            "Install SciPy from PyPI's wheels or from conda-forge."
        )


_address = get_cython_function_address("scipy.linalg.cython_lapack", "ilaver")
require_32_bit_integers(CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)(_address))

# Compiled code refers to them by name. With addresses in it, it could not be cached.
for _library, _names in _ROUTINES.items():
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        binding.add_symbol(f"sklearn_frk_{_name}", _address)


def _fortran_call(_: Any, name: Any, *kinds: Any) -> Any:
    """``call(name, *arguments)`` passes each argument by reference, as Fortran expects."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        arguments = cgutils.unpack_tuple(builder, values[1])
        for kind, value in zip(signature.args[1], arguments, strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                if isinstance(kind, types.Integer) and kind.bitwidth > 32:
                    value = builder.trunc(value, ir.IntType(32))
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        symbol = f"sklearn_frk_{name.literal_value}"
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)

    return types.void(name, types.StarArgTuple.from_types(kinds)), generate


def _refuse_uncompiled(*_: Any) -> None:
    raise RuntimeError(
        "sklearn_frk calls LAPACK from compiled loops, but NUMBA_DISABLE_JIT turns compiling off. "
        "Unset that environment variable."
    )


call: Any = (
    _refuse_uncompiled if config.DISABLE_JIT else intrinsic(prefer_literal=True)(_fortran_call)
)
