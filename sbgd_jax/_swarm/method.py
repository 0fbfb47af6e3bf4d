"""What a method is (a frozen pytree of settings that moves a swarm), and its first swarm."""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.status import Status
from sbgd_jax._results.swarm import STATE_VERSION, Swarm
from sbgd_jax._runtime.arrays import Array, is_traced
from sbgd_jax._swarm.descent import Engine

_M = TypeVar("_M", bound="Method")
_Range = tuple[str, Callable[[Array], Array]]  # The valid values, in words and as a test.
POSITIVE: _Range = ("positive and finite", lambda v: (v > 0) & (v < np.inf))
FRACTION: _Range = ("between 0 and 1, exclusive", lambda v: (v > 0) & (v < 1))
TOLERANCE: _Range = ("zero or positive", lambda v: v >= 0)


def number(default: float, allowed: _Range) -> Any:
    """A numeric setting. It is traced, so a new value does not compile anew. Others are static."""
    return dataclasses.field(default=default, metadata={"range": allowed})


def choice(*words: str) -> Any:
    """A field that holds one of some words, by default the first."""
    return dataclasses.field(default=words[0], metadata={"words": words})


def _checked_number(name: str, value: object, allowed: _Range) -> Array:
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    wanted, holds = allowed
    if not np.all(holds(array)):
        raise ValueError(f"{name} must be {wanted}, got {name}={value}.")
    # All scalars become floats, so that p=2 after p=1.5 does not trace again.
    return float(array) if array.ndim == 0 else array.astype(float)


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A subclass has `advance`, and the fields `tol_residual` and `stop` for the stop rule."""

    def __post_init__(self) -> None:
        for name, allowed in self.numbers().items():
            object.__setattr__(self, name, _checked_number(name, getattr(self, name), allowed))
        for name, words in self.choices().items():
            if getattr(self, name) not in words:
                raise ValueError(f"{name} must be one of {words}, got {getattr(self, name)!r}.")

    @classmethod
    def numbers(cls) -> dict[str, _Range]:
        """The traced settings, with their ranges."""
        return {f.name: f.metadata["range"] for f in fields(cls) if "range" in f.metadata}

    @classmethod
    def choices(cls) -> dict[str, tuple[str, ...]]:
        """The settings that are one of some words."""
        return {f.name: f.metadata["words"] for f in fields(cls) if "words" in f.metadata}

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed.

        Args:
            **changes: The new settings, by their names.
        """
        return dataclasses.replace(self, **changes)

    def in_range(self) -> jax.Array:
        """Whether all the numbers are valid: the run-time twin of the constructor's check."""
        valid = jnp.bool_(True)
        for name, (_, holds) in self.numbers().items():
            valid = valid & holds(getattr(self, name))
        return valid

    @abc.abstractmethod
    def advance(self, agents: Engine, swarm: Swarm) -> tuple[Swarm, jax.Array]:
        """Move the running trials once and count the evaluations. The mask says who stepped.

        The engine's parameter keeps the name that it had in release 0.3.0.
        """

    def memory(self, objective: JaxProblem, positions: jax.Array) -> dict[str, ArrayTree]:
        """What the agents of a new swarm at [N, d] keep between steps, besides a random key."""
        return {}

    def may_speed_up(self, swarm: Swarm) -> bool:
        """Whether short steps may be a warm-up, and then must not count as convergence."""
        return False

    @property
    def is_random(self) -> bool:
        """Whether each agent needs a random key."""
        return False

    @property
    def fits_kernel(self) -> bool:
        """Whether a CPU can run it as one kernel, which admits no random draws or user's code."""
        return False

    @property
    def is_plain(self) -> bool:
        """The name of `fits_kernel` in release 0.3.0."""
        return self.fits_kernel

    @property
    def thins_out(self) -> bool:
        """Whether the swarm dwindles to a single agent if it runs long enough."""
        return False

    @property
    def descends(self) -> bool:
        """Whether no step ever rises."""
        return True


def pytree(cls: type[_M]) -> type[_M]:
    """Like `register_dataclass`, but unflattening skips the checks: JAX passes placeholders."""
    traced = list(cls.numbers())
    static = [field.name for field in fields(cls) if field.name not in traced]

    def flatten(method: _M) -> tuple[list[tuple[object, Array]], tuple[object, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(method, name)) for name in traced]
        return leaves, tuple(getattr(method, name) for name in static)

    def unflatten(choices: tuple[object, ...], leaves: Iterable[Array]) -> _M:
        method = object.__new__(cls)
        vars(method).update(zip(static + traced, [*choices, *leaves], strict=True))
        return method

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def new_swarm(
    method: Method, objective: JaxProblem, positions: jax.Array, key: PRNGKey | None
) -> Swarm:
    """One trial's swarm at positions [N, d], with its heights still to be evaluated."""
    n_agents = len(positions)
    positions = jax.vmap(objective.project)(positions)
    memory = method.memory(objective, positions)
    if method.is_random:
        assert key is not None
        memory["key"] = jax.random.bits(key, (n_agents, 2), jnp.uint32)
    return Swarm(
        positions=positions,
        heights=jnp.full(n_agents, jnp.inf, objective.shape.value_dtype),
        masses=jnp.full(n_agents, 1 / n_agents, positions.dtype),
        alive=jnp.ones(n_agents, bool),
        memory=memory,
        status=jnp.int32(Status.RUNNING),
        nit=jnp.int32(0),
        nfev=jnp.int32(n_agents),
        njev=jnp.int32(0),
        moved=jnp.zeros((), positions.dtype),
        record=jnp.full((), jnp.inf, objective.shape.value_dtype),
        stalled=jnp.int32(0),
        version=jnp.int32(STATE_VERSION),
    )


def checked_method(value: object) -> Method:
    """The argument, if it is a method with a single value for each setting."""
    if not isinstance(value, Method):
        raise TypeError(
            f"method must be SBGD(), BacktrackingGD() or Multistart(optimizer), got {value!r}."
        )
    for name in value.numbers():
        if np.ndim(getattr(value, name)) != 0:
            raise ValueError(
                f"{name} must be one number, got shape {np.shape(getattr(value, name))}. "
                "For many values use sbgd.sweep or jax.vmap."
            )
    return value
