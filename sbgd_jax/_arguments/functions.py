"""A user's function as it was given, with all that the call knows about it."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import as_floats
from sbgd_jax._local.loss import LOSSES, FromZero, Loss
from sbgd_jax._runtime.arrays import Array, is_concrete

# A function's derivative, True if the function returns that too, or None for differences.
Jac: TypeAlias = Callable[..., Any] | bool | None


class Role(enum.Enum):
    """What a function has to return."""

    VALUE = enum.auto()
    RESIDUALS = enum.auto()
    CONSTRAINT = enum.auto()
    ANYTHING = enum.auto()  # Any pytree of arrays, with which JAX code goes on.


class Function(NamedTuple):
    """`fun(x, *args)`: an objective, the residuals of a fit, or a constraint."""

    name: str  # For messages.
    role: Role
    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    has_aux: bool = False
    jac: Jac = None  # It is used only if the function runs in NumPy.
    loss: Loss | None = None  # For residuals. None is the plain sum of squares.
    limits: tuple[ArrayTree, ArrayTree] | None = None  # A constraint's, as the user shaped them.
    may_be_numpy: bool = False  # Whether it runs in NumPy if JAX cannot trace it faithfully.
    is_numpy_usual: bool = False  # Whether an eager call then does so without a warning.
    trial_args: tuple[Any, ...] = ()  # One trial's own arguments, which follow `args`.


def objective_of(fun: Callable[..., Any], args: Any = (), has_aux: bool = False) -> Function:
    """As in SciPy, `args` that are no tuple are one argument."""
    return Function("fun", Role.VALUE, fun, args if isinstance(args, tuple) else (args,), has_aux)


def residuals_of(objective: Function, loss: str | Callable[..., Any], f_scale: Array) -> Function:
    """The same function as the residuals of a fit, with SciPy's `loss` and `f_scale`."""
    return objective._replace(
        name="residuals", role=Role.RESIDUALS, loss=checked_loss(loss, f_scale)
    )


def checked_loss(kind: str | Callable[..., Any], f_scale: Array) -> Loss | None:
    """SciPy's `loss` and `f_scale`. The plain sum of squares is None."""
    if not callable(kind) and kind not in (names := ("linear", *LOSSES)):
        raise ValueError(f"loss must be one of {names} or a function, got {kind!r}.")
    f_scale = as_floats(f_scale, "f_scale")
    if getattr(f_scale, "ndim", None) != 0:
        raise ValueError("f_scale must be one number. Divide each residual by its own scale.")
    require(lambda v: (v > 0) & (v < np.inf), "f_scale must be positive, got {}.", f_scale)
    if kind == "linear":
        return None
    scale = np.asarray(f_scale) if is_concrete(f_scale) else f_scale
    return Loss(scale, FromZero(kind) if callable(kind) else LOSSES[kind])


def loss_code(loss: Loss | None) -> int:
    """The number under which a result stores its loss: 0 for none, and -1 for a user's function."""
    if loss is None:
        return 0
    return -1 if isinstance(loss.rho, FromZero) else 1 + list(LOSSES.values()).index(loss.rho)


def loss_named(code: Array) -> str:
    """The name for a `loss_code`. A code that is traced or has no name stands for no loss."""
    return list(LOSSES)[int(code) - 1] if is_concrete(code) and int(code) > 0 else "linear"


def as_pair(output: object, who: str, second: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"{who} must return a pair (value, {second}).")
    return output[0], output[1]
