"""From a user's function to a `FlatObjective`, with a clear error if it cannot be traced.

Every call traces the function anew, since what it reads may have changed.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax import _loops as loops
from sbgd_jax._checks import is_concrete
from sbgd_jax._engine.compiling import Static
from sbgd_jax._inputs.computation import split
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.points import Layout
from sbgd_jax._inputs.site import NO_HINTS, SITE, Hints, Site, holding
from sbgd_jax._swarm.objective import Cost, FlatObjective


def _call(fun: Callable[..., Any], x: Any, args: tuple[Any, ...], has_aux: bool, name: str) -> Any:
    """The output, and aux or None."""
    wrap = f"To keep the code as it is, pass sbgd.from_numpy({name})."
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
            f"{name} hands a traced value to NumPy, math, float() or int(). Write it with "
            "jax.numpy (jnp.sin for np.sin or math.sin), and close over args that set shapes. "
            f"Turn pandas objects into arrays. {wrap}"
        ) from error
    except IndexError as error:
        error.add_note(
            f"x has shape {jax.tree.map(jnp.shape, x)}, taken from x0, the positions, or low "
            "and high. For a vector, give a vector there, such as jnp.full(dim, -3.0)."
        )
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if not isinstance(fun, NumpyFunction):
            error.add_note(f"JAX was tracing {name}. Is it NumPy code? {wrap}")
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


def _differentiated(value: Callable[..., Any], arrays: Any, point: Any) -> tuple[Any, Static[bool]]:
    """`value(arrays, x)` with its gradient, and whether that is in reverse mode."""

    def forward(arrays: Any, x: jax.Array) -> Any:
        return jax.jacfwd(lambda x: (value(arrays, x),) * 2, has_aux=True)(x)[::-1]

    try:
        return split(jax.value_and_grad(value, 1), arrays, point), Static(True)
    except (ValueError, NotImplementedError) as reverse_error:
        # Such as a while_loop in the objective.
        try:
            return split(forward, arrays, point), Static(False)
        except (ValueError, TypeError, NotImplementedError):
            raise TypeError(
                "fun has no derivative in reverse or forward mode; give it one with "
                f"jax.custom_jvp or jax.custom_vjp. JAX says: {reverse_error}"
            ) from reverse_error


class Traced(NamedTuple):
    """A user's function as it is now: a pytree of its data, whose structure is its computation."""

    function: Any  # From a flat point to (value, aux).
    gradient: tuple[Any, Static[bool]] | None  # None if it follows from the function.
    layout: Layout

    @property
    def value(self) -> Partial:
        return Partial(_value, self.function)

    @property
    def height_dtype(self) -> Any:
        return self.function.func.jaxpr.outvars[0].aval.dtype

    @property
    def has_aux(self) -> bool:
        return len(self.function.func.jaxpr.outvars) > 1

    @property
    def point(self) -> Any:
        """The type of a flat point."""
        return self.function.func.jaxpr.invars[-1].aval

    @property
    def cost(self) -> Cost:
        cost = self.function.func.cost
        return cost._replace(width=max(cost.width, self.layout.dim))


def trace(
    fun: Any, args: Any, has_aux: bool, layout: Layout, inputs: Any = (), hints: Hints = NO_HINTS
) -> Traced:
    """Trace `fun`. As in SciPy, `args` that are no tuple are one argument.

    `inputs` are the call's other arrays, along with which x varies in a `shard_map`.
    """
    call, arrays = lifted(fun, args, has_aux, layout, hints, "fun", scalar=True)
    return trace_in_stages(as_scalar(call), arrays, layout, inputs)[1]()


def as_scalar(call: Callable[..., Any]) -> Callable[..., Any]:
    """A `lifted` function, with the check that it returns one number."""

    def checked(arrays: list[Any], flat: jax.Array) -> tuple[jax.Array, Any]:
        value, aux = call(arrays, flat)
        return _scalar(value), aux

    return checked


def trace_in_stages(
    call: Callable[..., Any], arrays: list[Any], layout: Layout, inputs: Any
) -> tuple[Traced, Callable[[], Traced]]:
    """A trace that is good for values, and the way to complete it for gradients."""

    def function(arrays: list[Any], flat: jax.Array) -> tuple[jax.Array, Any]:
        value, aux = call(arrays, flat)
        # A float64 objective keeps its digits even if x is float32.
        value = value if value.dtype == np.float64 else value.astype(layout.dtype)
        return loops.varied(value, loops.axes_of(flat)), aux

    def traced_along(axes: frozenset[Any]) -> Traced:
        point = loops.varied(jnp.zeros(layout.dim, layout.dtype), axes) if axes else layout.point
        return Traced(split(function, arrays, point), None, layout)

    traced = traced_along(loops.axes_of(inputs))
    value = traced.function.func.jaxpr.outvars[0].aval
    if loops.axes_of(value) - loops.axes_of(traced.point):
        traced = traced_along(loops.axes_of([value, traced.point]))

    def complete() -> Traced:
        if not traced.function.func.has_rules:
            return traced
        # A custom rule can read data of its own.
        return traced._replace(
            gradient=_differentiated(lambda *inputs: function(*inputs)[0], arrays, traced.point)
        )

    return traced, functools.cache(complete)


def _value(function: Partial, x: jax.Array) -> jax.Array:
    return function(x)[0]


def flat_objective(traced: Traced, bounds: Any) -> FlatObjective:
    """The objective for the engine. This traces its gradient, so call it in compiled code."""
    layout, value = traced.layout, traced.value
    both, reverse = traced.gradient or _differentiated(lambda _, x: value(x), [], traced.point)
    box = None if bounds is None else (layout.flatten(bounds[0]), layout.flatten(bounds[1]))
    cost, of_gradient = traced.cost, both.func.cost
    return FlatObjective(
        value,
        both,
        box,
        layout,
        traced.height_dtype,
        reverse.value,
        cost._replace(
            plain=cost.plain and of_gradient.plain,
            elementary=cost.elementary | of_gradient.elementary,
        ),
        loops.axes_of(traced.point),
    )
