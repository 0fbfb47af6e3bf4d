"""A traced function, split into its data and a computation that can key a compiled program.

Every call traces the user's function anew, since what it reads may have changed. The program is
compiled again only if the computation is another. What cannot be shown to be the same counts as
different, since compiling again is always safe. The jaxpr also gives a rough `Cost`, from which the
solvers choose their sizes.
"""

import contextlib
import functools
import hashlib
import inspect
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.core import AbstractValue
from jax.export import is_symbolic_dim
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.tree_util import Partial, PyTreeDef

from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._runtime.cpu.one_kernel import fits_one_kernel
from sbgd_jax._runtime.cpu.polynomials import NAMES as POLYNOMIALS
from sbgd_jax._runtime.cpu.rewriting import equations
from sbgd_jax._runtime.jax_internals import (
    custom_call,
    eval_context,
    is_jaxpr,
    jvp_rule,
    new_variable,
    opened,
    with_inputs,
    without_refs,
)
from sbgd_jax._runtime.programs import Static, is_eager

# With more constants than this, reading them at run time slows the compiler down.
_MOST_NUMBERS = 100
# The price of an operation on one number, in additions.
_PRICES = {
    **dict.fromkeys(("div", "sqrt", "rsqrt"), 6),
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log1p", "tanh", "logistic", "erf"), 15),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"), 30),
    **dict.fromkeys(("pow", "cbrt", "lgamma", "digamma", "sort"), 100),
}
_FACTORISATIONS = ("cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd", "triangular_solve")
_HOST_CALLS = ("pure_callback", "io_callback", "sbgd_numpy_call")
_COMPLEX = 4
_UNKNOWN_TRIPS = 10
_SYMBOLIC_LENGTH = 1000  # For an axis that `jax.export` leaves open.
# Rules that read nothing but the operands of their call. Modules of this package add theirs.
PURE_RULES: set[Callable[..., object]] = set()

_Atom: TypeAlias = Any  # A variable or a literal of a jaxpr, whose types JAX does not promise.
PointType: TypeAlias = jax.ShapeDtypeStruct | jax.core.ShapedArray | jax.Array  # Of a flat point.


class Cost(NamedTuple):
    """Estimates for one value of the objective."""

    work: float  # In additions.
    width: int  # The count of numbers in its largest intermediate array.
    elementary: frozenset[str]  # Which of sin, cos, exp and log it has.
    on_host: bool  # It calls back into Python, one point at a time.
    may_raise: bool  # It has a callback that is not `from_numpy`'s, such as a check at run time.
    differences: int  # The further values that a gradient takes, if by finite differences.
    loops: bool  # It has loops or branches that may depend on the point.
    length: int  # The count of operations that the compiler sees.
    fits_kernel: bool  # A CPU can run all its operations in one kernel.
    held: int = 0  # The most bytes that its arrays take at once, if XLA fuses nothing.
    held_by_derivatives: int = 0  # The same for its derivatives, once `problem_of` has traced them.
    stored: int = 0  # The bytes that those keep from the steps of scans, which no fusion can save.
    batches_checks: bool = False  # It `may_raise`, and still takes its points in a batch.

    def of_an_agent(self, dim: int) -> float:
        """The work of a value, with an agent's own arithmetic for it."""
        return self.work + 10 * dim + 20

    def beside(self, other: "Cost") -> "Cost":
        """Of two functions that are evaluated together."""
        return Cost._make(map(max, self, other))._replace(work=self.work + other.work)


class Computation:
    """A function of (numbers, arrays, x). Two that are known to compute the same are equal.

    Custom derivative rules count only if it may yet be differentiated. An eager call uses none but
    those that its own trace of the gradient has spelled out.
    """

    def __init__(self, jaxpr: Any, structure: PyTreeDef, eager: bool) -> None:
        self._closed, self.jaxpr, self._structure = jaxpr, opened(jaxpr), structure
        self.formula, rules = _identity_of(self.jaxpr)
        self.has_rules = bool(rules)
        self._key = self.formula, None if eager else rules, structure
        self._hash = hash(self._key)

    @functools.cached_property
    def cost(self) -> Cost:
        """Of the part that depends on x."""
        return _cost_of(self.jaxpr, self.jaxpr.invars[-1:])

    @functools.cached_property
    def calls_back_only_in_branches(self) -> bool:
        """Whether its callbacks stay in branches under `vmap`, as the checks of Equinox do."""
        axes, types = [None] * (len(self.jaxpr.invars) - 1), [v.aval for v in self.jaxpr.invars]
        batch = types[-1].update(shape=(2, *self.point.shape))
        try:
            function = jax.vmap(jaxpr_as_fun(self._closed), (*axes, 0))
            return not _calls_back(opened(jax.make_jaxpr(function)(*types[:-1], batch)))
        except (NotImplementedError, ValueError):  # Many callbacks cannot be batched at all.
            return False

    @property
    def point(self) -> jax.core.ShapedArray:
        """The type of x."""
        return self.jaxpr.invars[-1].aval

    @property
    def outputs(self) -> Any:
        """The types of what it returns, in their pytree."""
        return jax.tree.unflatten(self._structure, [var.aval for var in self.jaxpr.outvars])

    @functools.cached_property
    def _avals(self) -> set[AbstractValue]:
        return {var.aval for equation in equations(self.jaxpr) for var in equation.outvars}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computation) and self._key == other._key

    def __call__(self, numbers: Array, arrays: Sequence[Array], x: jax.Array) -> Any:
        lifted = self.jaxpr.invars[: -1 - len(arrays)]
        scalars = [numbers[n].astype(var.aval.dtype) for n, var in enumerate(lifted)]
        x = loops.varied(x, loops.axes_of(self.point))
        wide = any(map(_is_too_wide, self._avals))
        with jax.enable_x64(True) if wide else contextlib.nullcontext():
            outputs = jaxpr_as_fun(self._closed)(*scalars, *arrays, x)
        return jax.tree.unflatten(self._structure, outputs)


def split(function: Callable[..., Any], arrays: Sequence[Array], x: PointType) -> Partial:
    """`function(arrays, x)` as a function of x: a `Partial` whose leaves are all that it reads.

    In an eager call that includes the floats written in it, so new ones need no compilation.
    """
    # A new function each time, or JAX would answer from its cache.
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(arrays, x)
    closed = _without_refs(closed)
    old = opened(closed)
    data = [*map(_as_array, closed.consts, [var.aval for var in old.constvars]), *arrays]
    eager = is_eager(data)
    equations, numbers = _lifted(old.eqns) if eager else (old.eqns, {})
    jaxpr = with_inputs(old, [*numbers, *old.constvars, *old.invars], equations)
    packed = np.array(list(numbers.values())) if numbers else None
    return Partial(Computation(jaxpr, jax.tree.structure(shapes), eager), packed, data)


def computation_of(function: Partial) -> Computation:
    """That of a function which `split` has made."""
    assert isinstance(function.func, Computation)
    return function.func


def _is_too_wide(aval: AbstractValue) -> bool:
    """Whether a type exists only because the function has turned on x64 for itself."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype != jax.dtypes.canonicalize_dtype(dtype)


def _lifted(equations: list[JaxprEqn]) -> tuple[list[JaxprEqn], dict[_Atom, np.ndarray]]:
    """The equations with variables in place of their float constants, and those constants."""
    numbers: dict[_Atom, np.ndarray] = {}

    def lift(var: _Atom) -> _Atom:
        aval: Any = var.aval
        if not isinstance(var, Literal) or aval.shape or aval.dtype.kind != "f":
            return var
        if _is_too_wide(aval) or (new := new_variable(aval)) is None:
            return var
        numbers[new] = np.asarray(var.val, aval.dtype)
        return new

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        # An exponent stays: XLA turns the common ones into products and roots.
        kept = 1 if equation.primitive.name == "pow" else len(equation.invars)
        inputs = [*map(lift, equation.invars[:kept]), *equation.invars[kept:]]
        return equation.replace(invars=inputs)

    rewritten = list(map(rewrite, equations))
    return (rewritten, numbers) if len(numbers) <= _MOST_NUMBERS else (equations, {})


def _as_array(constant: Array, aval: AbstractValue) -> jax.Array:
    with jax.enable_x64(True) if _is_too_wide(aval) else contextlib.nullcontext():
        return jnp.asarray(constant)


def _without_refs(closed: Any) -> Any:
    """A pure function, in which each ref begins with the value that it has now."""
    old = opened(closed)
    types = (var.aval for equation in equations(old) for var in equation.invars)
    if not any(isinstance(aval, jax.ref.AbstractRef) for aval in types):
        return closed
    values = [value[...] if isinstance(value, jax.Ref) else value for value in closed.consts]
    pure = without_refs(with_inputs(old, [*old.constvars, *old.invars], old.eqns))
    return jax.make_jaxpr(lambda *inputs: pure(*values, *inputs))(*(v.aval for v in old.invars))


class _Identity(NamedTuple):
    formula: Hashable  # What it computes.
    rules: tuple[Hashable, ...]  # Its custom derivative rules.


_KNOWN: weakref.WeakKeyDictionary[Any, _Identity] = weakref.WeakKeyDictionary()


def _identity_of(jaxpr: Jaxpr) -> _Identity:
    """Its operations with their settings and constants, apart from the names of its variables."""
    rules: list[Hashable] = []

    def parameter(value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if not is_jaxpr(value):
            return Static(value)
        if value not in _KNOWN:
            inner = _identity_of(opened(value))
            constants = map(_content, getattr(value, "consts", ()))
            _KNOWN[value] = inner._replace(formula=(inner.formula, *constants))
        rules.extend(_KNOWN[value].rules)
        return _KNOWN[value].formula

    def atom(var: _Atom) -> Hashable:
        return (var.aval, _content(var.val)) if isinstance(var, Literal) else places[var]

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places: dict[_Atom, Hashable] = {var: place for place, var in enumerate(inputs)}
    formula: list[Hashable] = [tuple(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        params = equation.params
        if (values := custom_call(equation)) is not None:
            rules.append(_rule(equation))
            params = {"values": values}
        settings = Static(equation.ctx), *((name, parameter(v)) for name, v in params.items())
        formula.append((equation.primitive, settings, *map(atom, equation.invars)))
        places.update({var: (len(formula), n) for n, var in enumerate(equation.outvars)})
    return _Identity((*formula, *map(atom, jaxpr.outvars)), tuple(rules))


@functools.cache
def _rules_of_jax() -> frozenset[object]:
    """Those in the modules that define JAX's numerical functions, such as that of `relu`."""
    members = jax.nn.softplus, jax.nn.logsumexp, jax.scipy.special.logit, jnp.linalg.pinv
    functions = (f for member in members for f in inspect.unwrap(member).__globals__.values())
    return frozenset(function.jvp for function in functions if isinstance(function, jax.custom_jvp))


def _rule(equation: JaxprEqn) -> Hashable:
    """A rule may read anything at any order, so only a known one is the same in two traces."""
    rule = jvp_rule(equation)
    if inspect.isfunction(rule) and (rule in PURE_RULES or rule in _rules_of_jax()):
        return rule
    # These are new objects at each trace, unless a `jit` round them has kept its own.
    return tuple(Static(value) for value in equation.params.values() if not is_jaxpr(value))


def _content(value: Array) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return Static(value)
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        with eval_context():
            value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()


def _cost_of(jaxpr: Jaxpr, inputs: Sequence[_Atom] = ()) -> Cost:
    """The cost of running a jaxpr once, without what does not depend on some of its `inputs`."""
    work, width, length, differences = 0.0, 1, 0, 0
    on_host = may_raise = loops = False
    fits_kernel = True
    elementary: frozenset[str] = frozenset()
    varying, memory = set(inputs or jaxpr.invars), _Memory(jaxpr)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner_costs = list(map(_cost_of, jaxprs_in_params(equation.params)))
        may_raise |= name.endswith("_callback")
        may_raise |= any(cost.may_raise for cost in inner_costs)
        fits_kernel &= fits_one_kernel(equation) and all(cost.fits_kernel for cost in inner_costs)
        if not any(not isinstance(var, Literal) and var in varying for var in equation.invars):
            continue
        varying.update(equation.outvars)
        memory.run(equation, inner_costs)
        size = max(map(_size, equation.outvars), default=0)
        price = float(_PRICES.get(name, 1))
        if name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            price = max(math.prod(_shape(equation.invars[0])[axis] for axis in summed) / 4, 1)
        if name in _FACTORISATIONS:
            price = max(_shape(equation.invars[0])[-1] / 4, 1)
        if any(
            jnp.issubdtype(var.aval.dtype, jnp.complexfloating)
            for var in equation.outvars
            if hasattr(var.aval, "dtype")
        ):
            price *= _COMPLEX
        work, width, length = work + price * size, max(width, size), length + 1
        loops |= name in ("while", "cond")
        elementary |= {name} & POLYNOMIALS
        on_host |= name in _HOST_CALLS
        callers = equation.params.get("callback"), *inner_costs
        differences = max(getattr(each, "differences", 0) for each in callers) or differences
        trips = equation.params.get("length", _UNKNOWN_TRIPS if name == "while" else 1)
        trips = _SYMBOLIC_LENGTH if is_symbolic_dim(trips) else trips
        for inner in inner_costs:
            work, width = work + trips * inner.work, max(width, inner.width)
            elementary, on_host = elementary | inner.elementary, on_host or inner.on_host
            loops, length = loops or inner.loops, length + inner.length
    cost = Cost(
        work, width, elementary, on_host, may_raise, differences, loops, length, fits_kernel
    )
    return cost._replace(held=memory.held, stored=memory.stored)


class _Memory:
    """The `held` and `stored` bytes of a jaxpr, in which an array lives until its last use."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        read = [(equation.invars, equation) for equation in jaxpr.eqns]
        self._last_use = {
            var: user
            for variables, user in [*read, (jaxpr.outvars, None)]
            for var in variables
            if not isinstance(var, Literal)
        }
        self._live: dict[_Atom, int] = {}
        self._total = self.held = self.stored = 0

    def run(self, equation: JaxprEqn, inner: list[Cost]) -> None:
        made = {var: _bytes(var) for var in equation.outvars if var in self._last_use}
        self._live |= made
        self._total += sum(made.values())
        self.held = max(self.held, self._total + max((cost.held for cost in inner), default=0))
        stacks = sum(made.values()) if equation.primitive.name == "scan" else 0
        self.stored = max(self.stored, stacks, *(cost.stored for cost in inner))
        for var in equation.invars:
            if not isinstance(var, Literal) and self._last_use[var] is equation:
                self._total -= self._live.pop(var, 0)


def _calls_back(jaxpr: Jaxpr) -> bool:
    """Whether it has a callback that is in no branch."""
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, jaxprs_in_params(equation.params)
        if name in _HOST_CALLS or name.endswith("_callback"):
            return True
        if name != "cond" and any(map(_calls_back, inner)):
            return True
    return False


def _shape(variable: _Atom) -> list[int]:
    shape = getattr(variable.aval, "shape", ())
    return [_SYMBOLIC_LENGTH if is_symbolic_dim(length) else length for length in shape]


def _size(variable: _Atom) -> int:
    return math.prod(_shape(variable))


def _bytes(variable: _Atom) -> int:
    dtype = getattr(variable.aval, "dtype", None)  # A token has none.
    return 0 if dtype is None else _size(variable) * dtype.itemsize
