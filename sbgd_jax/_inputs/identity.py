"""When two traces are the same computation, and so can share a compiled program.

What cannot be shown to be the same counts as different, since compiling again is always safe.
"""

import functools
import hashlib
import inspect
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from sbgd_jax._engine.compiling import Static

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


class Identity(NamedTuple):
    formula: Hashable  # What it computes.
    rules: tuple[Hashable, ...]  # Its custom derivative rules.


_KNOWN: weakref.WeakKeyDictionary[Any, Identity] = weakref.WeakKeyDictionary()
# Rules that read nothing but the operands of their call. Modules of this package add theirs.
PURE_RULES: set[Any] = set()


@functools.cache
def _rules_of_jax() -> frozenset[Any]:
    """Those in the modules that define JAX's numerical functions, such as that of `relu`."""
    members = jax.nn.softplus, jax.nn.logsumexp, jax.scipy.special.logit, jnp.linalg.pinv
    functions = (f for member in members for f in inspect.unwrap(member).__globals__.values())
    return frozenset(function.jvp for function in functions if isinstance(function, jax.custom_jvp))


def _enclosed(function: Any, name: str) -> Any:
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents


def _rule(params: dict[str, Any]) -> Hashable:
    """A rule may read anything at any order, so only a known one is the same in two traces."""
    try:
        rule = _enclosed(_enclosed(params["jvp_jaxpr_fun"].f, "fn"), "jvp").f
        if rule in PURE_RULES or rule in _rules_of_jax():
            return rule
    except (AttributeError, KeyError, TypeError, ValueError):
        pass  # It is a `custom_vjp`, or this version of JAX keeps the rule elsewhere.
    # These are new objects at each trace, unless a `jit` round them has kept its own.
    return tuple(Static(value) for name, value in params.items() if name != "call_jaxpr")


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return Static(value)
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()


def identity_of(jaxpr: Any) -> Identity:
    """Its operations with their settings and constants, apart from the names of its variables."""
    rules: list[Hashable] = []

    def parameter(value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return Static(value)
        if value not in _KNOWN:
            inner = identity_of(getattr(value, "jaxpr", value))
            constants = map(_content, getattr(value, "consts", ()))
            _KNOWN[value] = inner._replace(formula=(inner.formula, *constants))
        rules.extend(_KNOWN[value].rules)
        return _KNOWN[value].formula

    def atom(var: Any) -> Hashable:
        return (var.aval, _content(var.val)) if isinstance(var, Literal) else places[var]

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: place for place, var in enumerate(inputs)}
    formula: list[Hashable] = [tuple(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            rules.append(_rule(params))
            params = {"call_jaxpr": params["call_jaxpr"]}
        settings = Static(equation.ctx), *((name, parameter(v)) for name, v in params.items())
        formula.append((equation.primitive, settings, *map(atom, equation.invars)))
        places.update({var: (len(formula), n) for n, var in enumerate(equation.outvars)})
    return Identity((*formula, *map(atom, jaxpr.outvars)), tuple(rules))
