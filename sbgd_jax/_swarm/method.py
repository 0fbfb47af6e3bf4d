"""What a method is: a class of settings that says where a swarm should look next."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey

from sbgd_jax._runtime.arrays import Array, is_traced
from sbgd_jax._runtime.programs import Static

_Range = tuple[str, Callable[[Array], Array]]  # The valid values, in words and as a test.
POSITIVE: _Range = ("positive and finite", lambda v: (v > 0) & (v < np.inf))
FRACTION: _Range = ("between 0 and 1, exclusive", lambda v: (v > 0) & (v < 1))
TOLERANCE: _Range = ("zero or positive", lambda v: v >= 0)
_ANY: _Range = ("a number", lambda v: v == v)
_TOL_RESIDUAL = 1e-4
HOW_TO_DECLARE = "A setting is an annotated attribute of the class, such as rate: float = 0.1."


def number(default: float, allowed: _Range) -> Any:
    """A numeric setting. It is traced, so a new value does not compile anew. Others are static."""
    return dataclasses.field(default=default, metadata={"range": allowed})


def choice(*words: str) -> Any:
    """A field that holds one of some words, by default the first."""
    return dataclasses.field(default=words[0], metadata={"words": words})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Agents:
    """What a `Method` is told about one swarm of N agents. Points are flat vectors of length d.

    Attributes:
        positions: [N, d], the points that have just been evaluated. They are within the bounds.
        heights: [N], the objective there. It is +inf wherever the objective is not finite.
        gradients: [N, d], with 0 for what is not finite. None unless the method `uses_gradients`.
        best_position: [d], the lowest point that any agent has ever had.
        best_height: The objective there.
        region: `(low, high)`, each [d]. This is the box in which the agents have started.
        bounds: `(lower, upper)`, each [d]. An open end is infinite.
        nit: The count of updates so far, which goes on when a swarm is resumed.
    """

    positions: jax.Array
    heights: jax.Array
    gradients: Array
    best_position: jax.Array
    best_height: jax.Array
    region: tuple[jax.Array, jax.Array]
    bounds: tuple[Array, Array]
    nit: jax.Array


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Method:
    """The base of all methods. To write one, subclass this and define `update`.

    A method sees one swarm, and is written in plain JAX. The engine evaluates and counts, keeps
    the best point, clips to the bounds, and runs many swarms at once.

    Annotated attributes are the method's settings, as in a frozen dataclass. One that is a `float`
    is traced, so `sweep` and `jax.vmap` can vary it and a new value compiles nothing. All others
    are static. Unless the method defines `at_rest`, it also gets the setting `tol_residual`.

    Attributes:
        uses_gradients: Whether the engine computes `Agents.gradients`. By default it does.
        explores: Whether the agents go on looking however long they run. Such a method spends all
            of `max_evals`, and its best point is tested even when a limit ends the run.
        usual_agents: The size of the swarm in a call of `minimize` that gives none.
        usual_steps: The `max_steps` of a call that gives none.

    Examples:
        >>> class Momentum(sbgd.Method):
        ...     rate: float = 0.1
        ...     def init(self, agents, key):
        ...         return jnp.zeros_like(agents.positions)
        ...     def update(self, agents, velocity, key):
        ...         velocity = 0.5 * velocity - self.rate * agents.gradients
        ...         return agents.positions + velocity, velocity
        >>> result = sbgd.minimize(lambda x: (x - 3) ** 2, 0.0, method=Momentum(rate=0.2))
        >>> round(float(result.x), 2), bool(result.success)
        (3.0, True)
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _numbers: ClassVar[dict[str, _Range]] = {}
    uses_gradients: ClassVar[bool] = True
    explores: ClassVar[bool] = False
    usual_agents: ClassVar[int] = 32
    usual_steps: ClassVar[int] = 1000

    def init(self, agents: Agents, key: PRNGKey) -> Any:
        """The method's first state, which by default is None.

        Args:
            agents: The swarm at its starts, which have been evaluated.
            key: A random key that belongs to this swarm and this call.

        Returns:
            Any pytree of arrays, with rows for the agents or without.
        """
        return None

    def update(self, agents: Agents, state: Any, key: PRNGKey) -> tuple[jax.Array, Any]:
        """One iteration.

        Args:
            agents: The swarm at the positions that the last update asked for, or at its starts.
            state: What the last update, or `init`, has returned.
            key: A random key that belongs to this swarm and this iteration.

        Returns:
            The positions [N, d] to evaluate next, and the new state in the form of the old. A
            coordinate that is not finite stays where it was.
        """
        raise NotImplementedError

    def at_rest(self, agents: Agents, state: Any) -> Array:
        """The method's own stop rule, which is asked after each update has been evaluated.

        Without one, a swarm rests when no agent has moved as far as `tol_residual` in two
        iterations in a row. A swarm at rest is then tested for a minimum.

        Args:
            agents: The swarm as the next update would get it.
            state: The state as the next update would get it.

        Returns:
            One bool.
        """
        raise NotImplementedError

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed.

        Args:
            **changes: The new settings, by their names.
        """
        return dataclasses.replace(self, **changes)

    @classmethod
    def numbers(cls) -> dict[str, _Range]:
        """The traced settings, with their ranges."""
        return cls._numbers

    @classmethod
    def choices(cls) -> dict[str, tuple[str, ...]]:
        """The settings that are one of some words."""
        return {f.name: f.metadata["words"] for f in fields(cls) if "words" in f.metadata}

    def in_range(self) -> jax.Array:
        """Whether all the numbers are valid: the run-time twin of the constructor's check."""
        valid = jnp.bool_(True)
        for name, (_, holds) in self.numbers().items():
            valid = valid & holds(getattr(self, name))
        return valid

    def __post_init__(self) -> None:
        for name, allowed in self.numbers().items():
            object.__setattr__(self, name, _checked_number(name, getattr(self, name), allowed))
        for name, words in self.choices().items():
            if getattr(self, name) not in words:
                raise ValueError(f"{name} must be one of {words}, got {getattr(self, name)!r}.")

    def __init_subclass__(cls) -> None:
        """Make the subclass a frozen dataclass and a pytree."""
        if "__init__" in vars(cls):
            raise TypeError(f"{cls.__name__} cannot have an __init__. {HOW_TO_DECLARE}")
        _declare_fields(cls)
        dataclasses.dataclass(frozen=True)(cls)
        # A user's own `dataclass` decorator runs after this, and has to find the class as it was.
        del cls.__setattr__, cls.__delattr__
        for field in fields(cls):
            if field.default_factory is not dataclasses.MISSING:
                setattr(cls, field.name, field)
        cls._numbers = {f.name: f.metadata.get("range", _ANY) for f in fields(cls) if _is_traced(f)}
        cls.__init__ = _explaining(cls.__init__)  # type: ignore[method-assign]
        _register(cls)

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(
            f"{type(self).__name__} is frozen, so {name} cannot be set. Use .replace({name}=...) "
            "for a setting, and keep what changes in the state that update returns."
        )


def defines(method: Method | type[Method], name: str) -> bool:
    """Whether a method has its own version of one of the functions of `Method`."""
    kind = method if isinstance(method, type) else type(method)
    return getattr(kind, name) is not getattr(Method, name)


def checked_method(value: object) -> Method:
    """The argument, if it is a method with a single value for each setting."""
    if isinstance(value, type) and issubclass(value, Method):
        raise TypeError(f"method must be an instance: write {value.__name__}() with its brackets.")
    if not isinstance(value, Method):
        raise TypeError(
            "method must be SBGD(), SBQN(), Multistart(optimizer) or another sbgd.Method, "
            f"got {value!r}."
        )
    for name in value.numbers():
        if np.ndim(getattr(value, name)) != 0:
            raise ValueError(
                f"{name} must be one number, got shape {np.shape(getattr(value, name))}. "
                "For many values use sbgd.sweep or jax.vmap."
            )
    return value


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


def _is_traced(field: dataclasses.Field[Any]) -> bool:
    if "range" in field.metadata or field.type in (float, "float"):
        return True
    return isinstance(field.default, float) and "None" not in str(field.type)


def _declare_fields(cls: type[Method]) -> None:
    """Annotate `tol_residual`, and the inherited settings that get a new default."""
    annotations = inspect.get_annotations(cls)
    inherited = (
        {field.name: field for field in fields(cls)} if dataclasses.is_dataclass(cls) else {}
    )
    if (
        "tol_residual" not in annotations | inherited
        and defines(cls, "update")
        and not defines(cls, "at_rest")
    ):
        field = dataclasses.field(kw_only=True, metadata={"range": TOLERANCE})
        inherited["tol_residual"], field.type = field, float
        cls.tol_residual = vars(cls).get("tol_residual", _TOL_RESIDUAL)  # type: ignore[attr-defined]
    for name, field in inherited.items():
        if name not in vars(cls) or isinstance(default := vars(cls)[name], dataclasses.Field):
            continue
        if inspect.isfunction(default) and "self" in inspect.signature(default).parameters:
            raise TypeError(
                f"{cls.__name__}.{name} is a setting, so its function cannot take self."
            )
        annotations.setdefault(name, field.type)
        kept: Any = {"metadata": field.metadata, "kw_only": field.kw_only}
        setattr(cls, name, dataclasses.field(default=default, **kept))
    cls.__annotations__ = annotations


def _explaining(init: Callable[..., None]) -> Callable[..., None]:
    """The constructor, with the fix for an attribute that lacks its annotation."""

    @functools.wraps(init)
    def checked(self: Method, *args: Any, **settings: Any) -> None:
        for name in settings.keys() - {field.name for field in fields(self)}:
            if hasattr(self, name):
                raise TypeError(f"{type(self).__name__}.{name} is no setting. {HOW_TO_DECLARE}")
        init(self, *args, **settings)

    return checked


def _register(cls: type[Method]) -> None:
    """Like `register_dataclass`, but unflattening skips the checks: JAX passes placeholders."""
    traced = list(cls.numbers())
    static = [field.name for field in fields(cls) if field.name not in traced]

    def hashable(method: Method, name: str) -> Hashable:
        if is_traced(value := getattr(method, name)):
            raise TypeError(
                f"{cls.__name__}.{name} is static, and cannot be traced. Annotate it as a float."
            )
        try:
            hash(value)
        except TypeError:
            return Static(value)
        return value

    def flatten(method: Method) -> tuple[list[tuple[object, Array]], tuple[Hashable, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(method, name)) for name in traced]
        return leaves, tuple(hashable(method, name) for name in static)

    def unflatten(settings: tuple[Hashable, ...], leaves: Iterable[Array]) -> Method:
        method = object.__new__(cls)
        values = [one.value if isinstance(one, Static) else one for one in settings]
        vars(method).update(zip(static + traced, [*values, *leaves], strict=True))
        return method

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
