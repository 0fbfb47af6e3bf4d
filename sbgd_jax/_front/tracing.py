"""From a user's function to an `Objective`, with a clear error if it cannot be traced."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._engine.cost import estimate
from sbgd_jax._engine.schedule import Cost
from sbgd_jax._front.points import Layout
from sbgd_jax._swarm.objective import Objective


class Function(NamedTuple):
    """A user's objective with its data. `has_aux` is None or "aux", so that it stays static."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    has_aux: str | None

    def __call__(self, x: Any) -> tuple[jax.Array, Any]:
        """The scalar value, and aux or None."""
        try:
            output = self.fun(x, *self.args)
        except jax.errors.TracerBoolConversionError as error:
            raise TypeError(
                "fun branches on a traced value with a Python if, while, min or max. Use jnp.where "
                "or jax.lax.cond. Numbers in args are traced too: close over the static ones."
            ) from error
        except (
            jax.errors.ConcretizationTypeError,
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
        ) as error:
            raise TypeError(
                "fun hands a traced value to NumPy, math, float() or int(). Write it with "
                "jax.numpy (jnp.sin for np.sin or math.sin), and close over args that set shapes. "
                "To keep NumPy code, use sbgd.scipy_method with a jac."
            ) from error
        except IndexError as error:
            error.add_note(
                f"x has shape {jax.tree.map(jnp.shape, x)}, taken from x0, the positions, or low "
                "and high. For a vector, give a vector there, such as jnp.full(dim, -3.0)."
            )
            raise
        aux = None
        if self.has_aux:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
            output, aux = output
        return _scalar(output), aux


def function(fun: Any, args: Any, has_aux: bool) -> Function:
    """Check and bundle the arguments. As in SciPy, `args` that are no tuple are one argument."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {type(fun).__name__}.")
    return Function(fun, args if isinstance(args, tuple) else (args,), "aux" if has_aux else None)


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


def _evaluate(jaxpr: Any, consts: list[jax.Array], x: jax.Array) -> jax.Array:
    return jax.core.eval_jaxpr(jaxpr, consts, x)[0]


def _hoisted(function: Callable[[jax.Array], jax.Array], point: Any) -> tuple[Partial, Any]:
    """The function as a pytree whose leaves are all the arrays that it uses, and its jaxpr."""
    closed = jax.make_jaxpr(function)(point)
    consts = [jnp.asarray(const) for const in closed.consts]
    return Partial(partial(_evaluate, closed.jaxpr), consts), closed


def trace(function: Function, layout: Layout, bounds: Any) -> tuple[Objective, Cost]:
    """Trace the value and the gradient, once each."""

    def height(flat: jax.Array) -> jax.Array:
        value = function(layout.unflatten(flat))[0]
        # A float64 objective keeps its digits even if x is float32.
        return value if value.dtype == np.float64 else value.astype(layout.dtype)

    point = jax.ShapeDtypeStruct((layout.dim,), layout.dtype)
    value, closed = _hoisted(height, point)
    try:
        gradient, reverse_mode = _hoisted(jax.grad(value), point)[0], True
    except (ValueError, NotImplementedError) as reverse_error:
        # Such as a while_loop in the objective.
        try:
            gradient, reverse_mode = _hoisted(jax.jacfwd(value), point)[0], False
        except (ValueError, TypeError, NotImplementedError):
            raise TypeError(
                "fun has no derivative in reverse or forward mode; give it one with "
                f"jax.custom_jvp or jax.custom_vjp. JAX says: {reverse_error}"
            ) from reverse_error
    box = None if bounds is None else (layout.flatten(bounds[0]), layout.flatten(bounds[1]))
    objective = Objective(value, gradient, box, layout, closed.out_avals[0].dtype, reverse_mode)
    cost = estimate(closed.jaxpr)
    return objective, cost._replace(width=max(cost.width, layout.dim))
