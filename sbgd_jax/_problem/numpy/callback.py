"""How JAX code calls a NumPy function: by a callback that can be differentiated once."""

import contextlib
import contextvars
import ctypes
import dataclasses
import functools
import itertools
import math
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function, Jac, Role
from sbgd_jax._arguments.points import Layout, as_floats, replaced
from sbgd_jax._problem.computation import PURE_RULES
from sbgd_jax._problem.numpy.calls import NumpyCall, as_in_plain_python
from sbgd_jax._problem.numpy.workers import Map
from sbgd_jax._runtime.arrays import Array, is_concrete
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.programs import is_eager

# A program knows a call by its number alone, so that one program serves all functions.
_CALLS: weakref.WeakValueDictionary[int, NumpyCall] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()
# JAX 0.10 copies an operand of over 100 kB on the pool of threads that runs the program. With one
# core, the callback then waits for ever.
_MOST_BYTES = 96_000 if jax.__version_info__ < (0, 12) else math.inf
_SUBNORMAL = 5e-324


class TraceScope(NamedTuple):
    """The trace that an entry point is making, for the NumPy functions that are called in it."""

    context: Context
    domain: Domain
    calls: list[NumpyCall]  # Each call adds itself.
    # While one of the user's JAX functions runs, these are its name and its x, and its arguments
    # as they were given, by the ids of their tracers.
    name: str = "fun"
    x: ArrayTree | None = None
    originals: Mapping[int, object] = {}


# The user's own code stands between the entry point and the callback, and hands nothing down.
TRACE_SCOPE: contextvars.ContextVar[TraceScope | None] = contextvars.ContextVar(
    "scope", default=None
)


class NumpyFunction:
    """What `from_numpy` returns. An entry point makes a `NumpyCall` of it, or JAX code calls it."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Jac,
        on_error: str = "raise",
        workers: int | Map | None = None,
    ) -> None:
        functools.update_wrapper(self, fun, updated=())
        self.fun, self.jac, self.on_error, self.workers = fun, jac, on_error, workers
        self.lock = threading.RLock()

    def __reduce__(self) -> Any:
        return type(self), (self.fun, self.jac, self.on_error, self.workers)

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        scope = TRACE_SCOPE.get()
        context = Context(eager=False) if scope is None else scope.context
        if gets_x := scope is not None and scope.x is x:
            assert scope is not None
            name, domain, originals = scope.name, scope.domain, scope.originals
            args, keywords = replaced(
                (args, keywords), lambda v: id(v) in originals, lambda v: originals[id(v)]
            )
        else:  # This is some other point, to which the entry point's bounds need not apply.
            if scope is not None and scope.domain.integers is not None:
                context.warn(
                    "computed point",
                    f"{scope.name} gives a NumPy function a point that it has computed, so the "
                    "differences of that function will move integers too. Pass it x itself.",
                )
            x = as_floats(x, "x")
            name, domain = "fun", Domain(Layout.of(x), x if is_concrete(x) else None)
        call = NumpyCall(
            Function(name, Role.ANYTHING, self, args), domain, context, keywords, gets_x
        )
        if scope is not None and not is_eager():  # Not when other NumPy code merely calls it.
            scope.calls.append(call)
        return as_callback(call, domain.layout.flatten(x), call.tracers)[0]


@functools.cache
def _callers_arithmetic() -> Any:
    """C's floating-point environment, as it is at the first trace."""
    state = ctypes.create_string_buffer(64)
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Not every system has these.
        ctypes.CDLL(None).fegetenv(state)
        return state


@contextlib.contextmanager
def _with_subnormals() -> Iterator[None]:
    """XLA's threads round subnormal numbers to 0, and in JAX 0.10 a callback inherits that."""
    if _SUBNORMAL * 2 > 0 or (usual := _callers_arithmetic()) is None:
        yield
        return
    library, own = ctypes.CDLL(None), ctypes.create_string_buffer(64)
    library.fegetenv(own)
    library.fesetenv(usual)
    try:
        yield
    finally:
        library.fesetenv(own)


@dataclasses.dataclass(frozen=True)
class Callback:
    """What is called for a batch of points. The `Cost` of a trace reads `differences`."""

    ranks: tuple[int, ...]  # Of the call's number, x and the traced arguments, for one point.
    size: int
    differences: int  # The further values that a gradient takes.
    owner: NumpyCall | None  # A program that outlives the entry point's call has to keep it alive.
    with_jacobian: bool = False

    def _parts(self, operands: Sequence[Array]) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
        """The shape of the batch, and each operand's shape for one point."""
        pairs = [(v.shape, len(v.shape) - n) for v, n in zip(operands, self.ranks, strict=True)]
        batch = np.broadcast_shapes(*(shape[:n] for shape, n in pairs))
        return batch, [shape[n:] for shape, n in pairs]

    def shapes(self, operands: Sequence[Array]) -> list[tuple[int, ...]]:
        """Of the values, and `with_jacobian` also of their Jacobians."""
        batch, dim = self._parts(operands)[0], operands[1].shape[-1]
        return [(*batch, self.size), (*batch, self.size, dim)][: 1 + self.with_jacobian]

    def evaluate(self, *operands: np.ndarray) -> list[np.ndarray]:
        """The values of a batch, computed on the present thread."""
        call, (batch, shapes) = _CALLS[operands[0].item(0)], self._parts(operands)
        _, x, *traced = (
            np.broadcast_to(v, batch + s) for v, s in zip(operands, shapes, strict=True)
        )
        results, size = [np.zeros(s, x.dtype) for s in self.shapes(operands)], call.outputs.size
        # XLA may run callbacks side by side, and SciPy's wrappers keep state.
        with call.wrapped.lock, as_in_plain_python(), _with_subnormals():
            call.expect(x.reshape(-1, x.shape[-1]), self.with_jacobian)
            for index in np.ndindex(batch):
                call.given([array[index] for array in traced])
                value, aux, jacobian = call.evaluate(x[index], self.with_jacobian)
                results[0][index][:size], results[0][index][size:] = value, aux
                if self.with_jacobian:
                    results[1][index][:size] = jacobian
        return results

    def serve(self, *operands: np.ndarray) -> list[np.ndarray]:
        """`evaluate` for a compiled program. For an eager call, the caller's thread does it."""
        relay = _CALLS[operands[0].item(0)].context.relay
        if not relay.is_running:
            return self.evaluate(*operands)
        # An error in a callback fails the process's later waits too, so NaN ends the program.
        return relay.request(lambda: self.evaluate(*operands)) or [
            np.full(shape, np.nan, operands[1].dtype) for shape in self.shapes(operands)
        ]


def _is_wide(array: Array) -> bool:
    """Such numbers travel as raw bits, since a callback's thread may not have float64 enabled."""
    return array.dtype.itemsize == 8 and array.dtype.kind in "fiu"


def _pieces(operand: jax.Array) -> list[jax.Array]:
    bits = jax.lax.bitcast_convert_type(operand, jnp.uint32) if _is_wide(operand) else operand
    return jnp.array_split(bits.ravel(), int(bits.size * bits.dtype.itemsize // _MOST_BYTES) + 1)


def _lowered(*operands: jax.Array, callback: Callback) -> list[jax.Array]:
    types, dtype = [(operand.shape, operand.dtype) for operand in operands], operands[1].dtype

    def host(*pieces: list[jax.Array]) -> list[np.ndarray]:
        arrays = [
            np.concatenate(list(map(np.asarray, own))).view(kind).reshape(shape)
            for own, (shape, kind) in zip(pieces, types, strict=True)
        ]
        results = callback.serve(*arrays)
        return [r[..., None].view(np.uint32) if _is_wide(r) else r for r in results]

    wanted = [
        jax.ShapeDtypeStruct(
            *(((*shape, 2), jnp.uint32) if _is_wide(operands[1]) else (shape, dtype))
        )
        for shape in callback.shapes(operands)
    ]
    results = jax.pure_callback(host, wanted, *map(_pieces, operands))
    return [jax.lax.bitcast_convert_type(result, dtype) for result in results]


def _at_once(*operands: Array, callback: Callback) -> list[jax.Array]:
    return list(map(jnp.asarray, callback.evaluate(*map(np.asarray, operands))))


def _types(*operands: Array, callback: Callback) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(shape, operands[1].dtype) for shape in callback.shapes(operands)]


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], callback: Callback
) -> tuple[list[jax.Array], list[int]]:
    operands = [
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    results = _numpy_call.bind(*operands, callback=callback)
    return results, [0] * len(results)


# It is a primitive, and not `pure_callback` itself, because its pieces depend on the whole batch.
_numpy_call = Primitive("sbgd_numpy_call")
_numpy_call.multiple_results = True
_numpy_call.def_impl(_at_once)
_numpy_call.def_abstract_eval(_types)
batching.primitive_batchers[_numpy_call] = _batched
mlir.register_lowering(_numpy_call, mlir.lower_fun(_lowered), cacheable=False)

_ONLY_BY_X = (
    "A function of from_numpy has a first derivative by x and no other, so a solution of it cannot "
    "be differentiated. Write it with jax.numpy for that."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_jacobian(callback: Callback, *operands: jax.Array) -> list[jax.Array]:
    return _numpy_call.bind(*operands, callback=dataclasses.replace(callback, with_jacobian=True))


def _refuse(*_: object) -> NoReturn:
    raise TypeError(_ONLY_BY_X)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(callback: Callback, *operands: jax.Array) -> jax.Array:
    return _numpy_call.bind(*operands, callback=callback)[0]


def _values_jvp(
    callback: Callback, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[jax.Array, jax.Array]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[2:]):
        raise TypeError(_ONLY_BY_X)
    value, jacobian = _with_jacobian(callback, *primals)
    return value, jnp.sum(jacobian * tangents[1][None], axis=1)


_with_jacobian.defjvp(_refuse)
_values.defjvp(_values_jvp, symbolic_zeros=True)
PURE_RULES.update((_refuse, _values_jvp))


def as_callback(call: NumpyCall, x: jax.Array, tracers: Sequence[Array]) -> tuple[Any, Any]:
    """The output and aux at a flat x."""
    _CALLS[number := next(_NUMBERS)] = call
    _callers_arithmetic()
    call.context.relay.needed |= call.context.eager and not is_eager()
    operands, size = [jnp.asarray(np.array([number], np.int32)), x, *tracers], call.outputs.size
    # Unless x comes straight from an eager entry point, a `jit` of the user's may keep this trace.
    owner = None if call.gets_x and call.context.eager else call
    ranks = tuple(map(jnp.ndim, operands))
    flat = _values(Callback(ranks, size + call.aux.size, call.differences, owner), *operands)
    return call.outputs.unflatten(flat[:size]), call.aux.unflatten(flat[size:])
