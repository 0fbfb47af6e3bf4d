"""Putting other code in the place of some of JAX's operations, at any depth of a traced program."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from chex import ArrayTree
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import mlir

from sbgd_jax._runtime.jax_internals import AnyJaxpr, is_jaxpr, with_equations

_T = TypeVar("_T")
CALLS = frozenset(
    {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
)
_NESTING = CALLS | {"while", "scan", "cond"}


def stand_in(original: Primitive, function: Callable[..., jax.Array]) -> Primitive:
    """A primitive like the original, which a CPU computes by `function`. It has no derivative."""
    primitive = Primitive(f"sbgd_{original.name}")
    primitive.def_impl(function)
    primitive.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(original.bind, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False), "cpu")
    return primitive


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """All of a jaxpr's equations, the nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def rewritten(jaxpr: AnyJaxpr, choose: Callable[[JaxprEqn], Primitive | None]) -> AnyJaxpr:
    """The jaxpr, with the stand-in that `choose` gives for an equation, if any."""

    def parameter(value: object) -> object:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        return rewritten(value, choose) if is_jaxpr(value) else value

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name in _NESTING:
            params = {name: parameter(value) for name, value in equation.params.items()}
            return equation if params == equation.params else equation.replace(params=params)
        primitive = choose(equation)
        return equation if primitive is None else equation.replace(primitive=primitive)

    # What is unchanged stays the same object, so that JAX lowers it once.
    new = list(map(rewrite, jaxpr.eqns))
    if all(one is other for one, other in zip(new, jaxpr.eqns, strict=True)):
        return jaxpr
    return with_equations(jaxpr, new)


def call_traced(
    function: Callable[..., _T], wrap: Callable[[AnyJaxpr], Callable], *args: ArrayTree
) -> _T:
    """`function(*args)`, by the function of flat lists that `wrap` makes of its jaxpr."""
    program, shapes = jax.make_jaxpr(lambda *all: function(*all), return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), wrap(program)(*jax.tree.leaves(args)))
