"""A NumPy function with its arguments, as a callback that compiled code can differentiate once."""

import dataclasses
import functools
import itertools
import traceback
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from sbgd_jax._inputs import differences
from sbgd_jax._inputs.points import Layout

# A program knows a call by its number alone, so that one program serves all functions.
_CALLS: weakref.WeakValueDictionary[int, "NumpyCall"] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


def as_doubles(layout: Layout) -> Layout:
    return dataclasses.replace(layout, dtypes=(np.dtype(float),) * len(layout.dtypes))


class NumpyCall:
    """`function.fun(x, *args, **keywords)`, between flat vectors.

    `rest` is (scales, args, keywords). Its traced leaves come with each callback.
    """

    def __init__(self, function: Any, x: Layout, output: Layout, rest: Any, size: int) -> None:
        self._function, self._x, self._output = function, as_doubles(x), output
        self._size = size  # How many of the outputs `jac` is for. The others are aux.
        leaves, self._structure = jax.tree.flatten(rest)
        self._traced = [n for n, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        self._leaves = [None if n in self._traced else to_host(v) for n, v in enumerate(leaves)]
        self.lock = function.lock
        self.error: BaseException | None = None
        self.number = next(_NUMBERS)
        _CALLS[self.number] = self

    def evaluate(self, flat: np.ndarray, traced: list[Any], sloped: bool) -> list[np.ndarray]:
        """The values [k] at a point, and if `sloped` their Jacobian [k, d]."""
        leaves = list(self._leaves)
        for place, leaf in zip(self._traced, traced, strict=True):
            leaves[place] = leaf
        scales, args, keywords = jax.tree.unflatten(self._structure, leaves)
        fun, jac, flat = self._function.fun, self._function.jac, flat.astype(float)

        def call(function: Callable[..., Any], at: np.ndarray) -> Any:
            x = at.copy() if self._x.is_vector else self._x.unflatten(at)
            try:
                return function(x, *args, **keywords)
            except Exception as error:
                error.add_note(f"This was raised at x = {self._x.unflatten(at)!r}.")
                raise

        output = call(fun, flat)
        output, slopes = output if jac is True else (output, None)
        value = self._flat(output)
        if not sloped:
            return [value]
        if jac is None:
            coarse = any(getattr(v, "dtype", None) == np.float32 for v in jax.tree.leaves(output))
            eps = float(np.finfo(np.float32 if coarse else float).eps)
            scales = np.asarray(scales, float)
            return [
                value,
                differences.jacobian(
                    lambda at: self._flat(call(fun, at)), flat, value, scales, eps
                ),
            ]
        return [value, self._matrix(slopes if jac is True else call(jac, flat))]

    def _flat(self, output: Any) -> np.ndarray:
        if isinstance(output, float) and self._output.dim == 1:
            return np.array([output])
        parts = [np.ravel(leaf) for leaf in jax.tree.leaves(output)]
        if not parts or any(part.dtype.kind not in "fiub" for part in parts):
            raise TypeError(f"fun must return real numbers, got {output!r}.")
        value = np.concatenate(parts, dtype=float)
        if len(value) != self._output.dim:
            wanted = "a scalar" if self._output.dim == 1 else f"{self._output.dim} numbers"
            raise ValueError(f"fun must return {wanted} for one point, got {len(value)} numbers.")
        return value

    def _matrix(self, slopes: Any) -> np.ndarray:
        shape = self._size, self._x.dim
        slopes = slopes.toarray() if hasattr(slopes, "toarray") else slopes
        given = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(slopes)], dtype=float)
        transposed = min(shape) > 1 and getattr(slopes, "shape", None) == shape[::-1] != shape
        if given.size != shape[0] * shape[1] or transposed:
            wanted = shape[1:] if self._size == 1 else shape
            got = getattr(slopes, "shape", given.shape)
            raise ValueError(f"jac must return shape {wanted}, got {got}.")
        return np.concatenate(
            [given.reshape(shape), np.zeros((self._output.dim - shape[0], shape[1]))]
        )


def own_traceback(error: BaseException) -> str:
    """The user's part of the traceback, if a NumPy function raised the error."""
    frames = traceback.extract_tb(error.__traceback__)
    calls = [
        n for n, frame in enumerate(frames) if (frame.filename, frame.name) == (__file__, "call")
    ]
    return "".join(traceback.format_list(frames[calls[-1] + 1 :])) if calls else ""


def to_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


@dataclasses.dataclass(frozen=True)
class Callback:
    """What XLA calls for a batch of points. `cost_of` reads `differences`."""

    types: tuple[jax.ShapeDtypeStruct, ...]  # Of x and the traced arguments, for one point.
    size: int
    differences: int  # The further values that a gradient takes.
    owner: NumpyCall | None  # A program that outlives the entry point's call has to keep it alive.
    sloped: bool = False

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.size,), (self.size, self.types[0].size)][: 1 + self.sloped]

    def __call__(self, number: Any, *operands: Any) -> list[np.ndarray]:
        call, dtype = _CALLS[np.asarray(number).item(0)], self.types[0].dtype
        arrays = [
            np.array(bits).view(kind.dtype)[..., 0] if _is_wide(kind) else np.asarray(bits)
            for bits, kind in zip(operands, self.types, strict=True)
        ]
        leads = [a.shape[: a.ndim - kind.ndim] for a, kind in zip(arrays, self.types, strict=True)]
        lead = np.broadcast_shapes(*leads)
        x, *traced = (
            np.broadcast_to(a, lead + kind.shape)
            for a, kind in zip(arrays, self.types, strict=True)
        )
        results = [np.full(lead + shape, np.nan, dtype) for shape in self.shapes]
        # An error in a callback fails the process's later waits too. Where the entry point looks
        # for it, NaN ends the program instead.
        waits = self.owner is None
        # XLA may run callbacks side by side, and SciPy's wrappers keep state.
        with call.lock, jax.enable_x64(True), np.errstate(all="ignore"):
            try:
                for index in () if waits and call.error is not None else np.ndindex(lead):
                    answers = call.evaluate(x[index], [a[index] for a in traced], self.sloped)
                    for result, answer in zip(results, answers, strict=True):
                        result[index] = answer
            except BaseException as error:
                call.error = error
                if not waits:
                    raise
        return [r[..., None].view(np.uint32) if _is_wide(r) else r for r in results]


def _is_wide(array: Any) -> bool:
    """Such numbers travel as raw bits, since a callback's thread may not have float64 enabled."""
    return array.dtype.itemsize == 8 and array.dtype.kind in "fiu"


def _call_back(callback: Callback, number: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    x, cast = operands[0], jax.lax.bitcast_convert_type
    types = [
        jax.ShapeDtypeStruct(*(((*shape, 2), jnp.uint32) if _is_wide(x) else (shape, x.dtype)))
        for shape in callback.shapes
    ]
    bits = [cast(a, jnp.uint32) if _is_wide(a) else a for a in operands]
    results = jax.pure_callback(callback, types, number, *bits, vmap_method="expand_dims")
    return [cast(result, x.dtype) for result in results]


_ONLY_BY_X = (
    "A function of from_numpy has a first derivative by x and no other, so a solution of it cannot "
    "be differentiated. Write it with jax.numpy for that."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_jacobian(callback: Callback, *inputs: jax.Array) -> list[jax.Array]:
    return _call_back(dataclasses.replace(callback, sloped=True), *inputs)


@_with_jacobian.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(_ONLY_BY_X)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def values(callback: Callback, number: jax.Array, x: jax.Array, *traced: jax.Array) -> jax.Array:
    """[k], the values of the `NumpyCall` with this number."""
    return _call_back(callback, number, x, *traced)[0]


def _values_jvp(callback: Callback, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[2:]):
        raise TypeError(_ONLY_BY_X)
    value, jacobian = _with_jacobian(callback, *primals)
    return value, jnp.sum(jacobian * tangents[1][None], axis=1)


values.defjvp(_values_jvp, symbolic_zeros=True)
