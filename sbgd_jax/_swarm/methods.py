"""The methods: frozen pytrees whose numbers are traced and whose choices are static."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

_Range = tuple[str, Callable[[Any], Any]]
_POSITIVE: _Range = ("positive and finite", lambda v: (v > 0) & (v < np.inf))
_FRACTION: _Range = ("between 0 and 1, exclusive", lambda v: (v > 0) & (v < 1))
_TOLERANCE: _Range = ("zero or positive", lambda v: v >= 0)
RANGES = {
    "p": _POSITIVE,
    "q": _POSITIVE,
    "descent": _FRACTION,
    "shrink": _FRACTION,
    "initial_step": _POSITIVE,
    "step_scale": _POSITIVE,
    "tol_mass": _TOLERANCE,
    "tol_merge": _TOLERANCE,
    "tol_residual": _TOLERANCE,
}
CHOICES = {"elimination": ("deferred", "immediate", "none"), "stop": ("leader", "swarm")}


def numbers(method: Any) -> list[str]:
    """The names of the traced fields of a method, or of its class."""
    return [field.name for field in dataclasses.fields(method) if field.name in RANGES]


def in_range(method: "Method") -> jax.Array:
    """Whether all the numbers are valid: the run-time twin of the constructor's check."""
    valid = jnp.bool_(True)
    for name in numbers(method):
        valid = valid & RANGES[name][1](getattr(method, name))
    return valid


def _checked_number(name: str, value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    wanted, holds = RANGES[name]
    if not np.all(holds(array)):
        raise ValueError(f"{name} must be {wanted}, got {name}={value}.")
    # One type for all scalars, so that p=2 after p=1.5 does not trace again.
    return float(array) if array.ndim == 0 else array.astype(float)


@dataclasses.dataclass(frozen=True)
class _Method:
    def __post_init__(self) -> None:
        for name in numbers(self):
            object.__setattr__(self, name, _checked_number(name, getattr(self, name)))
        for name, choices in CHOICES.items():
            if getattr(self, name, choices[0]) not in choices:
                raise ValueError(f"{name} must be one of {choices}, got {getattr(self, name)!r}.")

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed."""
        return dataclasses.replace(self, **changes)


_M = TypeVar("_M", bound=_Method)


def _pytree(cls: type[_M]) -> type[_M]:
    """Like `register_dataclass`, but unflattening skips the checks: JAX passes placeholders."""
    traced = numbers(cls)
    static = [field.name for field in dataclasses.fields(cls) if field.name not in traced]

    def flatten(method: _M) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(method, name)) for name in traced]
        return leaves, tuple(getattr(method, name) for name in static)

    def unflatten(choices: tuple[Any, ...], leaves: Any) -> _M:
        method = object.__new__(cls)
        vars(method).update(zip(static + traced, [*choices, *leaves], strict=True))
        return method

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def _is_optimizer(value: Any) -> bool:
    return hasattr(value, "init") and hasattr(value, "update")


@_pytree
@dataclasses.dataclass(frozen=True)
class SBGD(_Method):
    """Swarm-based gradient descent.

    Each iteration an agent at relative height eta in [0, 1] sheds the share `eta**p` of its mass
    to the lowest agent. With r its mass relative to the heaviest, it then takes the first step h
    of `initial_step * shrink**k` for which `F(x - h g) <= F(x) - descent * r**q * h * |g|**2`.

    Attributes:
        p: The power of the mass transition. Larger values keep agents alive longer.
        q: The power of the step weight. Larger values make light agents bolder.
        descent: The paper's lambda, in (0, 1).
        shrink: The paper's gamma, in (0, 1).
        initial_step: The paper's h0, the longest step as a multiple of the gradient.
        tol_mass: An agent lighter than `tol_mass / n`, with n agents live, is eliminated.
        tol_merge: Agents closer than this merge.
        tol_residual: A move shorter than this counts as none; 0 turns the stop rule off.
        elimination: Test the mass from before the exchange ("deferred"), from after it
            ("immediate"), or never ("none").
        stop: End when the best position rests ("leader") or when all agents do ("swarm").
        direction: "gradient"; "random", within a cone round the gradient that widens as the
            agent gets lighter; or an optax optimizer, whose update is the direction.
        respawn: Redraw dead agents round the leader, in a box the size of the starts'.
        mass_transition: A function in place of `eta**p`, from one number in [0, 1] to another.
        step_weight: A function in place of `r**q`, from one number in [0, 1] to another.

    >>> sbgd.SBGD(p=2).replace(stop="swarm").p
    2.0
    """

    p: ArrayLike = 1.0
    q: ArrayLike = 1.0
    descent: ArrayLike = 0.2
    shrink: ArrayLike = 0.9
    initial_step: ArrayLike = 1.0
    tol_mass: ArrayLike = 1e-4
    tol_merge: ArrayLike = 1e-3
    tol_residual: ArrayLike = 1e-4
    elimination: Literal["deferred", "immediate", "none"] = "deferred"
    stop: Literal["leader", "swarm"] = "leader"
    _: dataclasses.KW_ONLY
    direction: Literal["gradient", "random"] | optax.GradientTransformation = "gradient"
    respawn: bool = False
    mass_transition: Callable[[jax.Array], jax.Array] | None = None
    step_weight: Callable[[jax.Array], jax.Array] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _is_optimizer(self.direction) and self.direction not in ("gradient", "random"):
            raise ValueError(
                "direction must be 'gradient', 'random' or an optax optimizer, "
                f"got {self.direction!r}."
            )
        for name in ("mass_transition", "step_weight"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}.")


@_pytree
@dataclasses.dataclass(frozen=True)
class BacktrackingGD(_Method):
    """The paper's GD(BT): the line search of `SBGD` with r = 1, and no communication.

    The settings mean what they do in `SBGD`.
    """

    descent: ArrayLike = 0.2
    shrink: ArrayLike = 0.9
    initial_step: ArrayLike = 1.0
    tol_residual: ArrayLike = 1e-4
    stop: Literal["leader", "swarm"] = "leader"


@_pytree
@dataclasses.dataclass(frozen=True)
class Multistart(_Method):
    """One independent copy of an optax optimizer for each agent.

    Attributes:
        optimizer: Any optax optimizer. It is static: a new object compiles anew.
        tol_residual: As in `SBGD`.
        stop: As in `SBGD`.
        step_scale: Multiplies every update. It is traced, so `optax.adam(1.0)` with
            `step_scale=h` is Adam(h) for any h in one compilation.
    """

    optimizer: optax.GradientTransformation
    tol_residual: ArrayLike = 1e-4
    stop: Literal["leader", "swarm"] = "leader"
    step_scale: ArrayLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _is_optimizer(self.optimizer):
            raise TypeError(
                f"optimizer must be from optax, like optax.adam(0.1), got {self.optimizer!r}."
            )


Method = SBGD | BacktrackingGD | Multistart


def optimizer_of(method: Method) -> optax.GradientTransformation | None:
    """The optax optimizer that each agent runs, if any."""
    if isinstance(method, Multistart):
        return method.optimizer
    if isinstance(method, SBGD) and not isinstance(method.direction, str):
        return method.direction
    return None


def is_random(method: Method) -> bool:
    """Whether the method draws random numbers as it runs."""
    return isinstance(method, SBGD) and (method.respawn or method.direction == "random")


def thins_out(method: Method) -> bool:
    """Whether the swarm dwindles to a single agent if it runs long enough."""
    return isinstance(method, SBGD) and not method.respawn and method.elimination != "none"
