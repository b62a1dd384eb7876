"""SciPy's BLAS and LAPACK, callable from compiled loops on parts of flat arrays.

Matrices are stored by columns. Each is given as `at(array, offset)` and the distance between its columns. Symmetric and
triangular ones use their lower triangle. The routines are linked by name, and not by address, so that numba can cache
their callers.
"""

from collections.abc import Callable

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address, intrinsic

from gpgraph.linalg._compiled import compiled

Pointer = int
_Intrinsic = tuple[Signature, Callable[..., ir.Value]]
Form = np.int64  # numba would compile a function anew for each Python integer constant that it is given
PLAIN = Form(ord("N"))
TRANSPOSED = Form(ord("T"))
_LEFT = ord("L")
_RIGHT = ord("R")
_LOWER = ord("L")


def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"gpgraph_{name}", address)
    return types.ExternalFunction(f"gpgraph_{name}", types.void(*[types.voidptr] * arguments))


_dgemm = _routine("blas", "dgemm", 13)
_dsymm = _routine("blas", "dsymm", 12)
_dsyrk = _routine("blas", "dsyrk", 10)
_dtrsm = _routine("blas", "dtrsm", 11)
_dpotrf = _routine("lapack", "dpotrf", 5)
_dpotri = _routine("lapack", "dpotri", 5)


@intrinsic
def at(typing_context: object, array: types.Array, offset: types.Integer) -> _Intrinsic:
    """The address of array[offset]."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)

    return types.voidptr(array, types.intp), generate


@intrinsic
def _ref(typing_context: object, value: types.Number) -> _Intrinsic:
    """The address of a copy of a number. On a little-endian machine, an int64 also reads as an int32 or a character."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        return builder.bitcast(cgutils.alloca_once_value(builder, values[0]), cgutils.voidptr_t)

    return types.voidptr(types.float64 if isinstance(value, types.Float) else types.int64), generate


# fmt: off
@compiled
def subtract_product(
    form_a: Form, form_b: Form, m: int, n: int, k: int,
    a: Pointer, a_step: int, b: Pointer, b_step: int, keep: float, c: Pointer, c_step: int,
) -> None:
    """C <- keep C - A B for an (m, n) C and an inner size k. A and B are each `PLAIN` or `TRANSPOSED`."""
    _dgemm(
        _ref(form_a), _ref(form_b), _ref(m), _ref(n), _ref(k),
        _ref(-1.0), a, _ref(a_step), b, _ref(b_step), _ref(keep), c, _ref(c_step),
    )


@compiled
def add_product(result: np.ndarray, weight: float, form_a: Form, a: np.ndarray, form_b: Form, b: np.ndarray) -> None:
    """result += weight · A B, for whole matrices in C order. Numba's own `@` takes seconds longer to compile."""
    inner = a.shape[1] if form_a == PLAIN else a.shape[0]
    _dgemm(
        _ref(form_b), _ref(form_a), _ref(result.shape[1]), _ref(result.shape[0]), _ref(inner), _ref(weight),
        at(b, 0), _ref(b.shape[1]), at(a, 0), _ref(a.shape[1]), _ref(1.0), at(result, 0), _ref(result.shape[1]),
    )


@compiled
def negated_symmetric_product(m: int, n: int, a: Pointer, b: Pointer, b_step: int, c: Pointer, c_step: int) -> None:
    """C <- -A B for a symmetric (m, m) A and an (m, n) B."""
    _dsymm(
        _ref(_LEFT), _ref(_LOWER), _ref(m), _ref(n), _ref(-1.0), a, _ref(m), b, _ref(b_step), _ref(0.0), c, _ref(c_step)
    )


@compiled
def negated_square(m: int, k: int, a: Pointer, a_step: int, c: Pointer) -> None:
    """C <- -A Aᵀ for an (m, k) A."""
    _dsyrk(_ref(_LOWER), _ref(PLAIN), _ref(m), _ref(k), _ref(-1.0), a, _ref(a_step), _ref(0.0), c, _ref(m))


@compiled
def divide(form: Form, m: int, n: int, triangle: Pointer, triangle_step: int, b: Pointer, b_step: int) -> None:
    """B <- B T⁻¹ for an (m, n) B and a triangle T that is `PLAIN` or `TRANSPOSED`."""
    _dtrsm(
        _ref(_RIGHT), _ref(_LOWER), _ref(form), _ref(PLAIN), _ref(m), _ref(n),
        _ref(1.0), triangle, _ref(triangle_step), b, _ref(b_step),
    )
# fmt: on


@compiled
def cholesky(n: int, a: Pointer, a_step: int, status: Pointer) -> None:
    """A <- its Cholesky factor. The integer at `status` becomes non-zero if there is none."""
    _dpotrf(_ref(_LOWER), _ref(n), a, _ref(a_step), status)


@compiled
def cholesky_inverse(n: int, a: Pointer, a_step: int) -> None:
    """T <- (T Tᵀ)⁻¹ for a Cholesky factor T."""
    _dpotri(_ref(_LOWER), _ref(n), a, _ref(a_step), _ref(0))
