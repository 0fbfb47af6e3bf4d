"""The algorithms of evosax, as methods. evosax is imported only by the user."""

import dataclasses
import functools
import inspect
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey

from sbgd_jax._runtime.arrays import positive_or_one
from sbgd_jax._swarm.method import Agents, Method


class Evosax(Method):
    """What `from_evosax` returns. Its subclasses have a setting for each of the given parameters.

    The algorithm works in coordinates that map the region of starts to [-1, 1].
    """

    algorithm: Any

    uses_gradients = False

    def init(self, agents: Agents, key: PRNGKey) -> dict[str, Any]:
        (strategy, params), (middle, unit) = self._strategy(agents), _scales(agents)
        first, second = jax.random.split(key)
        if "mean" in inspect.signature(strategy.init).parameters:
            state = strategy.init(first, (agents.best_position - middle) / unit, params)
        else:
            state = strategy.init(
                first, (agents.positions - middle) / unit, _finite(agents.heights), params
            )
        asked, state = strategy.ask(second, state, params)
        return {"asked": asked, "strategy": state}

    def update(self, agents: Agents, state: dict[str, Any], key: PRNGKey) -> tuple[jax.Array, Any]:
        (strategy, params), (middle, unit) = self._strategy(agents), _scales(agents)
        first, second = jax.random.split(key)
        # A point that was clipped to the bounds ranks behind the point that stood in for it.
        # Otherwise the strategy would drift away over the level ground outside.
        outside = jnp.sum((state["asked"] - (agents.positions - middle) / unit) ** 2, axis=1)
        lower, upper = agents.bounds
        wanted = middle + unit * state["asked"]
        was_clipped = ((wanted < lower) | (wanted > upper)).any(1)
        heights = _finite(agents.heights)
        fitness = heights + jnp.where(was_clipped, jnp.ptp(heights) * outside, 0)
        told, _ = strategy.tell(first, state["asked"], fitness, state["strategy"], params)
        asked, told = strategy.ask(second, told, params)
        # The first update has only the starts to tell of, and sends out what `init` has asked for.
        new = jax.tree.map(
            lambda new, old: jnp.where(agents.nit > 0, new, old),
            {"asked": asked, "strategy": told},
            state,
        )
        return middle + unit * new["asked"], new

    def _strategy(self, agents: Agents) -> tuple[Any, Any]:
        (count, dim), dtype = agents.positions.shape, agents.positions.dtype
        given = {name: getattr(self, name) for name in _own_names(self)}
        accepted = inspect.signature(self.algorithm).parameters
        options = {name: given.pop(name) for name in list(given) if name in accepted}
        strategy = self.algorithm(population_size=count, solution=np.zeros(dim, dtype), **options)
        known = vars(strategy.default_params)
        if unknown := given.keys() - known.keys():
            raise TypeError(
                f"{self.algorithm.__name__} has no parameter {unknown.pop()!r}. "
                f"It has {', '.join(known)}."
            )
        given = {name: 1.0 * v if _is_float(known[name]) else v for name, v in given.items()}
        return strategy, strategy.default_params.replace(**given)

    def __reduce__(self) -> tuple[Any, ...]:
        given = {name: getattr(self, name) for name in ("tol_residual", *_own_names(self))}
        return partial(from_evosax, **given), (self.algorithm,)


def from_evosax(algorithm: type, **params: Any) -> Method:
    """An algorithm of evosax, such as CMA-ES or differential evolution, as a method.

    Its population is the swarm. One that has a distribution begins at the best start, and one that
    has a population begins with all the starts. It works in coordinates that map the region of
    starts to [-1, 1], so `std_init` is a share of half that region's width.

    Args:
        algorithm: A class from `evosax.algorithms`.
        **params: Fields of the algorithm's `Params`, arguments of its class, or `tol_residual` as
            in `Method`. Those that are floats are traced, so `sweep` can vary them.

    Returns:
        A `Method`.

    Raises:
        TypeError: If `algorithm` is no such class. A parameter that it does not have is refused
            when the method is used.
    """
    if not isinstance(algorithm, type) or not hasattr(algorithm, "default_params"):
        raise TypeError(
            f"algorithm must be a class such as evosax.algorithms.CMA_ES, got {algorithm!r}."
        )
    if fixed := params.keys() & {"population_size", "solution"}:
        raise TypeError(f"{fixed.pop()} follows from the call, which gives n_agents and x.")
    own = {name: value for name, value in params.items() if name != "tol_residual"}
    kinds = tuple((name, _is_float(value)) for name, value in sorted(own.items()))
    return _with_settings(algorithm.__name__, kinds)(algorithm, **params)


@functools.cache
def _with_settings(name: str, kinds: tuple[tuple[str, bool], ...]) -> type:
    """One class for each set of names, so that new values compile nothing."""
    annotations = {setting: float if is_float else object for setting, is_float in kinds}
    return type(name, (Evosax,), {"__annotations__": annotations, "__module__": __name__})


def _is_float(value: Any) -> bool:
    is_array = isinstance(value, jax.Array | np.generic)
    return isinstance(value, float) or (is_array and not value.ndim and value.dtype.kind == "f")


def _own_names(method: Evosax) -> list[str]:
    names = (field.name for field in dataclasses.fields(method))
    return [name for name in names if name not in ("algorithm", "tol_residual")]


def _scales(agents: Agents) -> tuple[jax.Array, jax.Array]:
    """The middle of the region of starts, and half its width."""
    low, high = agents.region
    return low / 2 + high / 2, positive_or_one(high / 2 - low / 2)


def _finite(heights: jax.Array) -> jax.Array:
    """Some algorithms compute with the values, so one that is missing becomes worse than all."""
    finite = heights < jnp.inf
    known = jnp.where(finite, heights, jnp.where(finite.any(), heights.min(), 0))
    return jnp.where(finite, heights, known.max() + positive_or_one(jnp.ptp(known)))


def parameters_of(algorithm: type) -> list[str]:
    """The names of the fields of its `Params`. A small instance has to tell them."""
    strategy = algorithm(population_size=8, solution=np.zeros(2))
    return list(vars(strategy.default_params))
