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
from jax.extend.core import Literal

from sbgd_jax._runtime.jax_internals import custom_call, eval_context, is_jaxpr, jvp_rule, opened
from sbgd_jax._runtime.programs import Static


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


def _rule(equation: Any) -> Hashable:
    """A rule may read anything at any order, so only a known one is the same in two traces."""
    rule = jvp_rule(equation)
    if inspect.isfunction(rule) and (rule in PURE_RULES or rule in _rules_of_jax()):
        return rule
    # These are new objects at each trace, unless a `jit` round them has kept its own.
    return tuple(Static(value) for value in equation.params.values() if not is_jaxpr(value))


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return Static(value)
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        with eval_context():
            value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()


def identity_of(jaxpr: Any) -> Identity:
    """Its operations with their settings and constants, apart from the names of its variables."""
    rules: list[Hashable] = []

    def parameter(value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if not is_jaxpr(value):
            return Static(value)
        if value not in _KNOWN:
            inner = identity_of(opened(value))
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
        if (values := custom_call(equation)) is not None:
            rules.append(_rule(equation))
            params = {"values": values}
        settings = Static(equation.ctx), *((name, parameter(v)) for name, v in params.items())
        formula.append((equation.primitive, settings, *map(atom, equation.invars)))
        places.update({var: (len(formula), n) for n, var in enumerate(equation.outvars)})
    return Identity((*formula, *map(atom, jaxpr.outvars)), tuple(rules))
