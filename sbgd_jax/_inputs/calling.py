"""Calling a user's function on a flat point, with a clear error if it cannot be traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._checks import is_concrete
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.points import Layout
from sbgd_jax._inputs.site import NO_HINTS, SITE, Hints, Site, holding


def _call(fun: Callable[..., Any], x: Any, args: tuple[Any, ...], has_aux: bool, name: str) -> Any:
    """The output, and aux or None."""
    wrap = f"To keep the code as it is, at a far lower speed, pass sbgd.from_numpy({name})."
    try:
        output = fun(x, *args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a traced value with a Python if, while, min or max. Use jnp.where "
            f"or jax.lax.cond. Numbers in args are traced too: close over the static ones. {wrap}"
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} hands a traced value to pandas, NumPy, math, float() or int(). Turn pandas "
            "objects into arrays with .to_numpy(), write it with jax.numpy (jnp.sin for np.sin or "
            f"math.sin), and close over args that set shapes. {wrap}"
        ) from error
    except IndexError as error:
        error.add_note(
            f"x has shape {jax.tree.map(jnp.shape, x)}, taken from x0, the positions, or low "
            "and high. For a vector, give a vector there, such as jnp.full(dim, -3.0)."
        )
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if not isinstance(fun, NumpyFunction):
            shapes = jax.tree.map(jnp.shape, x)
            error.add_note(
                f"JAX was tracing {name}, at an x of shapes {shapes}. Is it NumPy code? {wrap}"
            )
        raise
    aux = None
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(f"With has_aux=True, {name} must return a pair (value, aux).")
        output, aux = output
    return output, aux


@contextlib.contextmanager
def _blaming_tables(leaves: list[Any]) -> Iterator[None]:
    """A table in `args` is passed on as it is, and works until it meets a traced value."""
    try:
        yield
    except (TypeError, ValueError) as error:
        table = next((leaf for leaf in leaves if hasattr(leaf, "to_numpy")), None)
        if table is None:
            raise
        raise TypeError(
            f"args holds a {type(table).__name__}, which JAX cannot compute with: pass its "
            f".to_numpy(), or a dict of its columns' arrays. The error was: {error}"
        ) from error


def _scalar(output: Any) -> jax.Array:
    if not isinstance(output, jax.Array | np.ndarray | np.generic | int | float):
        raise TypeError(
            f"fun must return a scalar, got {type(output).__name__}. "
            "If it returns (value, aux), pass has_aux=True."
        )
    value = jnp.asarray(output)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar for one point, got shape {value.shape}. Sum or average it."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"fun must return a real number, got dtype {value.dtype}.")
    return value.reshape(())


def flat_output(output: Any, name: str, complex_too: bool) -> jax.Array:
    """A pytree of arrays as one vector. A complex number becomes its two parts."""
    parts = []
    for leaf in jax.tree.leaves(output):
        kind = jnp.result_type(leaf) if _is_data(leaf) else type(leaf).__name__
        if not _is_data(leaf) or kind == np.bool_ or (jnp.iscomplexobj(leaf) and not complex_too):
            hint = " For a condition such as a >= b, return a - b." if kind == np.bool_ else ""
            raise TypeError(f"{name} must return real numbers, got {kind}.{hint}")
        parts += [jnp.real(leaf), jnp.imag(leaf)] if jnp.iscomplexobj(leaf) else [leaf]
    if output is None:
        raise TypeError(f"{name} must return real numbers, got None.")
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(list(map(jnp.ravel, parts))) if parts else jnp.zeros(0)


def _is_data(leaf: Any) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUM"
    return numeric or isinstance(leaf, jax.Array | int | float | complex)


def lifted(
    fun: Any,
    args: Any,
    has_aux: bool,
    layout: Layout,
    hints: Hints,
    name: str,
    scalar: bool = False,
) -> tuple[Callable[[list[Any], jax.Array], Any], list[Any]]:
    """A function from (arrays, flat point) to (output, aux), and the arrays in `fun` and `args`."""
    if not callable(fun):
        raise TypeError(f"{name} must be a function {name}(x, *args), got {type(fun).__name__}.")
    leaves, structure = jax.tree.flatten((fun, args if isinstance(args, tuple) else (args,)))
    given = list(filter(_is_data, leaves))
    outputs: dict[Any, Any] = {}

    def call(arrays: list[Any], flat: jax.Array) -> Any:
        data, x = iter(arrays), layout.unflatten(flat)
        filled = [next(data) if _is_data(leaf) else leaf for leaf in leaves]
        fun, args = jax.tree.unflatten(structure, filled)
        originals = {
            id(new): old for new, old in zip(arrays, given, strict=True) if is_concrete(old)
        }
        site = Site(fun, x, hints, originals, outputs, has_aux, scalar)
        with holding(SITE, site), _blaming_tables([] if isinstance(fun, NumpyFunction) else leaves):
            return _call(fun, x, args, has_aux, name)

    return call, given


def or_from_numpy(fun: Any, x: Any, args: Any, jac: Any = None) -> Any:
    """`fun` if JAX can trace it at a point like x, and otherwise as a NumPy function."""
    if isinstance(fun, NumpyFunction):
        return fun
    layout = Layout.of(x)
    call, arrays = lifted(fun, args, False, layout, NO_HINTS, "fun")
    try:
        jax.eval_shape(lambda *inputs: call(*inputs), arrays, layout.point)
    except Exception:  # A fault that is not JAX's shows again when NumPy runs it.
        return NumpyFunction(fun, jac)
    return fun


def as_scalar(call: Callable[..., Any]) -> Callable[..., Any]:
    """A `lifted` function, with the check that it returns one number."""

    def checked(arrays: list[Any], flat: jax.Array) -> tuple[jax.Array, Any]:
        value, aux = call(arrays, flat)
        return _scalar(value), aux

    return checked
