"""From a user's function to a `FlatObjective`.

Every call traces the function anew, since what it reads may have changed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs.calling import as_scalar, as_tuple, lifted
from sbgd_jax._inputs.computation import split
from sbgd_jax._inputs.numpy_call import Role
from sbgd_jax._inputs.order import warn_if_order_matters
from sbgd_jax._inputs.site import NO_HINTS, Hints
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.programs import Static
from sbgd_jax._swarm.objective import Cost, FlatObjective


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
    """`inputs` are the call's other arrays, along with which x varies in a `shard_map`."""
    warn_if_order_matters(fun, as_tuple(args), layout, hints, "fun", Role.VALUE)
    call, arrays = lifted(fun, as_tuple(args), layout, hints, "fun", Role.VALUE, has_aux)
    return trace_in_stages(as_scalar(call), arrays, layout, inputs)[1]()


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
            fits_kernel=cost.fits_kernel and of_gradient.fits_kernel,
            elementary=cost.elementary | of_gradient.elementary,
        ),
        loops.axes_of(traced.point),
    )
