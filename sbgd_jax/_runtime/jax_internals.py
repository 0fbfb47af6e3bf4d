"""All that the package uses of JAX's private, deprecated or experimental names.

Each is looked up when it is first needed. If it is missing, there is one warning, and the package
takes a slower path to the same answers.
"""

import functools
import pkgutil
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun

# Each name has the places where it may be, and what follows if it is in none of them.
NAMES = {
    "trace_state": (
        ("jax.extend.core:get_opaque_trace_state", "jax.core:get_opaque_trace_state"),
        "every call is compiled whole, as under jit",
    ),
    "eval_context": (("jax.core:eval_context",), "checks under a trace may compile more"),
    "Var": (("jax.extend.core:Var",), "an objective with new numbers in it compiles anew"),
    "set_xla_metadata": (
        ("jax.experimental.xla_metadata:set_xla_metadata",),
        "swarms on a CPU run several times slower",
    ),
    "discharge_state": (
        ("jax._src.state.discharge:discharge_state",),
        "an objective that reads a ref works only where JAX can batch that",
    ),
}
CALLBACK_LOGGER = "jax._src.callback"
AnyJaxpr: TypeAlias = Any  # A `Jaxpr` or a closed one, whose class depends on the version of JAX.


@functools.cache
def _warn_of(name: str) -> None:
    message = f"JAX {jax.__version__} has no {name} that sbgd_jax can use, so {NAMES[name][1]}."
    warnings.warn(f"{message} A newer sbgd-jax may mend that.", RuntimeWarning, stacklevel=2)


@functools.cache
def find(name: str) -> Any:
    """JAX's object for one of `NAMES`, or None if it is missing."""
    for place in NAMES[name][0]:
        try:
            return pkgutil.resolve_name(place)
        except (ImportError, AttributeError):
            continue
    return _warn_of(name)


@functools.cache
def _state_outside_traces() -> object:
    with ThreadPoolExecutor(1) as pool:  # A new thread is under no trace.
        return pool.submit(find("trace_state")).result()


def is_tracing() -> bool:
    """Whether this may run under `jit`, `vmap` or `grad`."""
    state = find("trace_state")
    return state is None or state() != _state_outside_traces()


def eval_context() -> AbstractContextManager[None]:
    """In this block, operations on known arrays run at once, even under a trace."""
    return (find("eval_context") or jax.ensure_compile_time_eval)()


@functools.cache
def _closed_type() -> Any:
    """The class of a jaxpr with constants. From JAX 0.12 on, that is `Jaxpr` itself."""
    return type(jax.make_jaxpr(lambda: None)())


def is_jaxpr(value: object) -> bool:
    """Whether the value is a jaxpr, with its constants or without."""
    return isinstance(value, (Jaxpr, _closed_type()))


def opened(jaxpr: AnyJaxpr) -> AnyJaxpr:
    """The `Jaxpr` that holds the variables and equations of a jaxpr of either kind."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def with_equations(jaxpr: AnyJaxpr, equations: list[JaxprEqn]) -> AnyJaxpr:
    """A jaxpr of the same kind and with the same constants, but with these equations."""
    new = opened(jaxpr).replace(eqns=equations)
    return new if isinstance(jaxpr, Jaxpr) else jaxpr.replace(jaxpr=new)


def with_inputs(jaxpr: AnyJaxpr, inputs: list[Any], equations: list[JaxprEqn]) -> AnyJaxpr:
    """A closed jaxpr with no constants. The old ones' variables must be among the inputs."""
    new = opened(jaxpr).replace(constvars=[], invars=inputs, eqns=equations)
    return new if isinstance(new, _closed_type()) else _closed_type()(new, [])


def new_variable(aval: object) -> Any:
    """A new variable of this type for a jaxpr, or None if JAX offers no way to make one."""
    try:
        return find("Var")(aval)
    except TypeError:
        return _warn_of("Var")


def without_refs(jaxpr: AnyJaxpr) -> Callable[..., Sequence[jax.Array]]:
    """A jaxpr with no constants, as a function that takes each ref's value in the ref's place."""
    if (discharge := find("discharge_state")) is not None:
        pure = jaxpr_as_fun(discharge(jaxpr))
        return lambda *inputs: pure(*inputs)[: len(jaxpr.out_avals)]

    def copied(value: jax.Array, aval: object) -> jax.Array | jax.Ref:
        return jax.new_ref(value) if isinstance(aval, jax.ref.AbstractRef) else value

    return lambda *inputs: jaxpr_as_fun(jaxpr)(*map(copied, inputs, jaxpr.in_avals))


def _enclosed(function: Any, name: str) -> Any:
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents


def jvp_rule(equation: JaxprEqn) -> Callable | None:
    """The Python function that is an equation's custom rule, or None if it cannot be found."""
    try:
        if "_prim" in equation.params:
            return equation.params["_prim"].jvp_rule
        return _enclosed(_enclosed(equation.params["jvp_jaxpr_fun"].f, "fn"), "jvp").f
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def custom_call(equation: JaxprEqn) -> AnyJaxpr | None:
    """The jaxpr of the values, if the equation is a call with its own derivative rules."""
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return equation.params["call_jaxpr"]
    # Newer versions of JAX have this form for those calls, `checkpoint` and `custom_root`.
    call = equation.params.get("_prim")
    if call is None or not (hasattr(call, "expand") and hasattr(call, "in_avals")):
        return None
    return jax.make_jaxpr(lambda *inputs: call.expand(*inputs))(*call.in_avals)
