"""A call solves the objective as it is now, and compiles only for a new computation."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import sbgd_jax as sbgd
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import objective_of
from sbgd_jax._arguments.points import Layout
from sbgd_jax._problem.tracing import problem_of, trace
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.programs import MOST_PROGRAMS, Static, compiled
from tests.common import KEY, bowl, compilations, starts

X0 = np.zeros(2)


@dataclasses.dataclass
class Model:
    centre: object

    def loss(self, x):
        return bowl(x, self.centre)


def by_steps(fun):
    state = sbgd.init(fun, starts(3, 2))
    for _ in range(25):
        state, info = sbgd.step(fun, state)
    return info.x


def by_optax(fun):
    optimizer, x = sbgd.as_optax(key=KEY, n_agents=3), jnp.zeros(2)
    state = optimizer.init(x)
    for _ in range(25):
        move, state = optimizer.update(x, state, x, value_fn=fun)
        x = optax.apply_updates(x, move)
    np.testing.assert_allclose(state.grad, jax.grad(fun)(x), atol=1e-9)
    return x


SIZES = {"key": KEY, "n_trials": 2, "n_agents": 3}
ENTRY_POINTS = {
    "minimize": lambda fun: sbgd.minimize(fun, X0, key=KEY).x,
    "global_minimize": lambda fun: sbgd.global_minimize(fun, X0, key=KEY, max_evals=2000).x,
    "monte_carlo": lambda fun: sbgd.monte_carlo(fun, X0, 1, **SIZES).x,
    "sweep": lambda fun: sbgd.sweep(fun, X0, 1, {"p": [1, 2]}, **SIZES).x,
    "step": by_steps,
    "as_optax": by_optax,
    "scipy": lambda fun: optimize.minimize(fun, X0, method=sbgd.scipy_method).x,
}
QUICK = ("minimize", "global_minimize", "scipy")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in ENTRY_POINTS]
)
def test_a_changed_attribute_is_seen_without_compiling(name):
    model = Model(np.full(2, 1.0))
    np.testing.assert_allclose(ENTRY_POINTS[name](model.loss), 1, atol=1e-3)
    model.centre[:] = 4
    with compilations() as compiled_now:
        x = ENTRY_POINTS[name](model.loss)
    np.testing.assert_allclose(x, 4, atol=1e-3)
    assert compiled_now == []


def test_a_changed_argument_object_is_seen():
    model = Model(1.0)
    for model.centre in (1.0, 4.0):
        result = sbgd.minimize(lambda x, model: model.loss(x), X0, key=KEY, args=(model,))
        np.testing.assert_allclose(result.x, model.centre, atol=1e-3)


def test_fresh_lambdas_keys_and_settings_compile_once_and_leak_nothing():
    def call(i):
        method, weights = sbgd.SBGD(p=1 + i, initial_step=1 + i / 100), jnp.ones(2) + i
        options = {"args": (np.full(2, i / 100),), "max_steps": 100 + i, "spread": 1 + i}

        def fun(x, half):
            return bowl(x, half + i / 100) + 0 * weights[0]

        result = sbgd.minimize(fun, X0, key=jax.random.key(i), method=method, **options)
        np.testing.assert_allclose(result.x, i / 50, atol=1e-2)
        return weakref.ref(fun), weakref.ref(weights)

    call(0)
    with compilations() as compiled_now:
        references = [reference for i in range(100) for reference in call(i)]
    gc.collect()
    assert compiled_now == []
    assert sum(reference() is not None for reference in references) <= 2


@pytest.mark.slow
def test_a_second_numpy_objective_compiles_nothing():
    def solve(centre):
        fun, jac = lambda x: np.sum((x - centre) ** 2), lambda x: 2 * (x - centre)
        return optimize.minimize(fun, X0, jac=jac, method=sbgd.scipy_method).x

    solve(1.0)
    with compilations() as compiled_now:
        np.testing.assert_allclose(solve(4.0), 4, atol=1e-3)
    assert compiled_now == []


def with_slope(factor):
    fun = jax.custom_jvp(bowl)
    fun.defjvp(lambda x, dx: (bowl(*x), factor * jnp.sum(dx[0])))
    return lambda x: fun(x, 1.0)


def looped(body):
    return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: body(x), x).sum()


def jitted(data):
    return jax.jit(lambda x: jnp.sum(x * data))


VARIANTS = [
    *(lambda x, n=n: jnp.sum(x**n) for n in (2, 3, 2.0, 2.5)),
    *(lambda x, n=n: x[n] * x[0] for n in (0, 1)),
    *(lambda x, c=c: jnp.sum(c / x) for c in (2.0, 3.0, np.array([2.0, 3]), np.array([3.0, 2]))),
    *(looped(lambda x, c=c: c * x) for c in (2.0, 3.0)),
    *(looped(body) for body in (jnp.sin, jnp.cos)),
    *(jitted(np.array([1.0, c])) for c in (2, 3)),
    *(with_slope(factor) for factor in (2.0, 3.0, np.float64(4))),
    lambda x: x[0] - x[1],
    lambda x: x[1] - x[0],
]


def trace_at(fun, x, *args):
    return trace([objective_of(fun, args)], Domain(Layout.of(x)), Context())[0]


def test_no_function_is_taken_for_another():
    @compiled
    def evaluate(traced, x):
        return problem_of(traced).value_and_gradient(x)

    x = jnp.array([0.3, 1.7])
    for fun in VARIANTS:
        value, gradient = evaluate(trace_at(fun, x), x)
        np.testing.assert_allclose([value, *gradient], [fun(x), *jax.grad(fun)(x)], rtol=1e-12)


def with_rule(order, factor, reverse=False):
    """`exp`, whose derivative of this order is too large by a factor."""
    if order == 0:
        return lambda t: factor * jnp.exp(t)
    slope = with_rule(order - 1, factor)
    if reverse:
        fun = jax.custom_vjp(jnp.exp)
        fun.defvjp(lambda t: (jnp.exp(t), t), lambda t, change: (change * slope(t),))
    else:
        fun = jax.custom_jvp(jnp.exp)
        fun.defjvps(lambda change, _, t: change * slope(t))
    return fun


@pytest.mark.parametrize(("order", "reverse"), [(1, False), (1, True), (2, False), (3, False)])
def test_a_custom_rule_of_any_order_is_part_of_the_key(order, reverse):
    evaluate = compiled(lambda traced, x: traced.objective(x)[0])

    def derivative(factor):
        def value(t):
            def fun(x, t):
                return x[0] + with_rule(order, factor, reverse)(t)

            return evaluate(trace_at(fun, X0, t), X0)

        for _ in range(order):
            value = jax.grad(value)
        return value(0.0)

    assert [derivative(2.0), derivative(3.0)] == [2, 3]


@pytest.mark.parametrize(
    "function",
    [jax.nn.relu, jax.nn.softmax, jax.nn.logsumexp, jax.nn.softplus, jax.jit(with_rule(1, 2.0))],
)
def test_rules_that_cannot_change_are_shared_under_a_trace_too(function):
    def fun(x):
        return function(x).sum()

    def traced(x):
        found.append(jax.tree.structure(trace_at(fun, x)))

    found = []
    for _ in range(2):
        jax.vmap(traced)(starts(3, 2))
    assert found[0] == found[1]


def test_a_setting_of_jax_is_part_of_the_key():
    def centre():
        return jax.random.normal(jax.random.key(1), (2,))

    ends = []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            ends.append(sbgd.global_minimize(lambda x: bowl(x, centre()), X0, max_evals=300).x)
            np.testing.assert_allclose(ends[-1], centre(), atol=1e-6)
    assert not np.allclose(*ends)


def test_old_programs_are_freed():
    class Marker:
        pass

    identity, markers = compiled(lambda x, _: x), []
    with compilations() as compiled_now:
        for _ in range(MOST_PROGRAMS + 10):
            identity(1.0, Static(marker := Marker()))
            markers.append(weakref.ref(marker))
    assert len(compiled_now) == len(markers)
    gc.collect()
    assert sum(marker() is not None for marker in markers) == MOST_PROGRAMS
