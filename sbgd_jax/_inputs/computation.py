"""A traced function, split into its data and a computation that can key a compiled program."""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import Partial

from sbgd_jax import _loops as loops
from sbgd_jax._engine.compiling import Static, is_eager
from sbgd_jax._engine.cost import cost_of
from sbgd_jax._swarm.objective import Cost

# With more constants than this, reading them at run time slows the compiler down.
_MOST_NUMBERS = 100
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_KEYS: weakref.WeakKeyDictionary[Any, tuple[Hashable, bool]] = weakref.WeakKeyDictionary()


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return Static(value)
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()


def _key(jaxpr: Any) -> tuple[Hashable, bool]:
    """What a jaxpr computes, apart from its custom derivative rules, and whether it has any."""
    has_rules = False

    def parameter(value: Any) -> Hashable:
        nonlocal has_rules
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return Static(value)
        if value not in _KEYS:
            key, rules = _key(getattr(value, "jaxpr", value))
            _KEYS[value] = (key, *map(_content, getattr(value, "consts", ()))), rules
        has_rules |= _KEYS[value][1]
        return _KEYS[value][0]

    def atom(var: Any) -> Hashable:
        return (var.aval, _content(var.val)) if isinstance(var, Literal) else places[var]

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: place for place, var in enumerate(inputs)}
    key: list[Hashable] = [tuple(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            # The rules are new objects at every trace. The gradient's key stands for them.
            has_rules, params = True, {"call_jaxpr": params["call_jaxpr"]}
        settings = tuple((name, parameter(value)) for name, value in params.items())
        key.append((equation.primitive, settings, *map(atom, equation.invars)))
        places.update({var: (len(key), n) for n, var in enumerate(equation.outvars)})
    return (*key, *map(atom, jaxpr.outvars)), has_rules


def _lifted(equations: list[Any]) -> tuple[list[Any], dict[Var, Any]]:
    """The equations with variables in place of their float constants, and those constants."""
    numbers: dict[Var, Any] = {}

    def lift(var: Any) -> Any:
        aval: Any = var.aval
        if not isinstance(var, Literal) or aval.shape or aval.dtype.kind != "f":
            return var
        numbers[new := Var(aval)] = np.asarray(var.val, aval.dtype)
        return new

    def rewrite(equation: Any) -> Any:
        # An exponent stays: XLA turns the common ones into products and roots.
        kept = 1 if equation.primitive.name == "pow" else len(equation.invars)
        inputs = [*map(lift, equation.invars[:kept]), *equation.invars[kept:]]
        return equation.replace(invars=inputs)

    rewritten = list(map(rewrite, equations))
    return (rewritten, numbers) if len(numbers) <= _MOST_NUMBERS else (equations, {})


class Computation:
    """A function of (numbers, arrays, x). Two that compute the same are equal."""

    def __init__(self, jaxpr: Any, structure: Any) -> None:
        self.jaxpr, self._structure = jaxpr, structure
        self._key, self.has_rules = _key(jaxpr)
        self._hash = hash(self._key)

    @functools.cached_property
    def cost(self) -> Cost:
        """Of the part that depends on x."""
        return cost_of(self.jaxpr, self.jaxpr.invars[-1:])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        same = isinstance(other, Computation) and self._key == other._key
        return same and self._structure == other._structure

    def __call__(self, numbers: Any, arrays: Sequence[Any], x: jax.Array) -> Any:
        lifted = self.jaxpr.invars[: -1 - len(arrays)]
        scalars = [numbers[n].astype(var.aval.dtype) for n, var in enumerate(lifted)]
        x = loops.varied(x, loops.axes_of(self.jaxpr.invars[-1].aval))
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *scalars, *arrays, x)
        return jax.tree.unflatten(self._structure, outputs)


def split(function: Callable[..., Any], arrays: Sequence[Any], x: Any) -> Any:
    """`function(arrays, x)` as a function of x: a `Partial` whose leaves are all that it reads.

    In an eager call that includes the floats written in it, so new ones need no compilation.
    """
    # A new function each time, or JAX would answer from its cache.
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(arrays, x)
    old, data = closed.jaxpr, [*map(jnp.asarray, closed.consts), *arrays]
    equations, numbers = _lifted(old.eqns) if is_eager(data) else (old.eqns, {})
    inputs = [*numbers, *old.constvars, *old.invars]
    jaxpr = Jaxpr(
        [], inputs, old.outvars, equations, old.effects, old.debug_info.with_unknown_names()
    )
    packed = np.array(list(numbers.values())) if numbers else None
    return Partial(Computation(jaxpr, jax.tree.structure(shapes)), packed, data)
