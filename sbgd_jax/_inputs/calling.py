"""Calling a user's function on a flat point, with a clear error if it cannot be traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._arguments.points import Layout, Template
from sbgd_jax._inputs.data import MASKED, warn_if_narrowed
from sbgd_jax._inputs.numpy_call import NumpyCall, Role, as_pair
from sbgd_jax._inputs.numpy_callback import traced
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.site import SITE, Hints, Site
from sbgd_jax._runtime.arrays import is_concrete
from sbgd_jax._runtime.holding import holding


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
            "math.sin, n.astype(int) for int(n)), and close over args that set shapes. "
            f"{wrap}"
        ) from error
    except IndexError as error:
        error.add_note(
            f"x has shape {jax.tree.map(jnp.shape, x)}, taken from x0, the positions, or low "
            "and high. For a vector, give a vector there, such as jnp.full(dim, -3.0)."
        )
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if "masked arrays" in str(error):  # JAX would advise to fill them, which makes up data.
            raise ValueError(
                f"{name} closes over a masked array: pass it in args. {wrap}"
            ) from error
        shapes = jax.tree.map(jnp.shape, x)
        error.add_note(
            f"JAX was tracing {name}, at an x of shapes {shapes}. Is it NumPy code? {wrap}"
        )
        raise
    return as_pair(output, f"With has_aux=True, {name}", "aux") if has_aux else (output, None)


@contextlib.contextmanager
def _blaming_tables(args: Any) -> Iterator[None]:
    """A table in `args` is passed on as it is, and works until it meets a traced value."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not (tables := Template(args, lambda leaf: hasattr(leaf, "to_numpy")).taken):
            raise
        raise TypeError(
            f"args holds a {type(tables[0]).__name__}, which JAX cannot compute with: pass its "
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


def as_tuple(args: Any) -> tuple[Any, ...]:
    """As in SciPy, `args` that are no tuple are one argument."""
    return args if isinstance(args, tuple) else (args,)


def lifted(
    fun: Any, args: Any, layout: Layout, hints: Hints, name: str, role: Role, has_aux: bool = False
) -> tuple[Callable[[list[Any], jax.Array], Any], list[Any]]:
    """A function from (arrays, flat point) to (output, aux), and the arrays in `fun` and `args`."""
    if not callable(fun):
        raise TypeError(f"{name} must be a function {name}(x, *args), got {type(fun).__name__}.")
    if isinstance(fun, NumpyFunction):
        bound = NumpyCall(fun, layout, hints, (args, {}), name, role, has_aux)
        return lambda tracers, flat: traced(bound, flat, tracers), bound.tracers

    template = Template((fun, args), _is_data, fresh=True)
    given = template.taken
    if any(map(np.ma.is_masked, given)):
        raise ValueError(MASKED)

    def call(arrays: list[Any], flat: jax.Array) -> Any:
        (fun, own), x = template.filled(arrays), layout.unflatten(flat)
        originals = {
            id(new): old for new, old in zip(arrays, given, strict=True) if is_concrete(old)
        }
        with holding(SITE, Site(name, x, hints, originals)), _blaming_tables(args):
            return _call(fun, x, own, has_aux, name)

    if role is not Role.ANYTHING:
        warn_if_narrowed((fun, args))
    return call, [np.asarray(v) if isinstance(v, np.ma.MaskedArray) else v for v in given]


def as_scalar(call: Callable[..., Any]) -> Callable[..., Any]:
    """A `lifted` function, with the check that it returns one number."""

    def checked(arrays: list[Any], flat: jax.Array) -> tuple[jax.Array, Any]:
        value, aux = call(arrays, flat)
        return _scalar(value), aux

    return checked
