"""The objective with polynomials in place of its elementary functions."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching
from jax.tree_util import Partial

from sbgd_jax._engine import elementary
from sbgd_jax._engine.rewriting import call_traced, rewritten, stand_in
from sbgd_jax._swarm.objective import FlatObjective


def _elementwise(original: Primitive, function: Callable[[jax.Array], jax.Array]) -> Primitive:
    batching.defvectorized(primitive := stand_in(original, lambda x, **_: function(x)))
    return primitive


def _in_own_loop(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Fused with a sum it is not vectorised, and a CPU overlaps the turns of a short loop only."""
    return lax.optimization_barrier(function(x)) if x.shape else function(x)


_SIN = _elementwise(lax.sin_p, partial(_in_own_loop, elementary.sin))
_COS = _elementwise(lax.cos_p, partial(_in_own_loop, elementary.cos))
_STAND_INS = {
    **{("sin", dtype): _SIN for dtype in ("float32", "float64")},
    **{("cos", dtype): _COS for dtype in ("float32", "float64")},
    ("exp", "float64"): _elementwise(lax.exp_p, elementary.exp),
    ("log", "float64"): _elementwise(lax.log_p, elementary.log),
}
NAMES = frozenset(name for name, _ in _STAND_INS)


def by_polynomials(
    names: frozenset[str], function: Callable[[jax.Array], Any], x: jax.Array
) -> Any:
    """`function(x)`, with polynomials for the elementary functions of these names."""

    def choose(equation: Any) -> Primitive | None:
        if (name := equation.primitive.name) not in names or equation.params.get("accuracy"):
            return None
        return _STAND_INS.get((name, equation.outvars[0].aval.dtype.name))

    return call_traced(function, lambda program: jaxpr_as_fun(rewritten(program, choose)), x)


def with_polynomials(objective: FlatObjective, names: frozenset[str]) -> FlatObjective:
    """For the functions of these names. The gradient is traced already, so custom rules stay."""
    if not names:
        return objective
    replaced = partial(by_polynomials, names)
    return dataclasses.replace(
        objective,
        value=Partial(replaced, objective.value),
        value_and_gradient=Partial(replaced, objective.value_and_gradient),
    )
