"""What JAX makes of a function is that function, or else the user is told."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import optimize

import sbgd_jax as sbgd
from tests.common import bowl, slow_if

X0, BRIEF = np.zeros(2), {"max_evals": 900}


def swallows(x):
    try:
        return math.sqrt(x @ x)
    except Exception:
        return 0.0


def swallows_far_out(x):
    try:
        return 9 * max(x[0] - 4, 0) + x[1] - 5
    except Exception:
        return x[1] - 5


def sorts(x):
    y = x.copy()
    y.sort()
    return y[1]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("fun", "args", "end"),
    [
        (swallows, lambda: (), [0.5**0.5] * 2),
        (sorts, lambda: (), [1, 1]),
        (lambda x: swallows_far_out(x) - 4, lambda: (), [4 + 7 / 82, 10 - 63 / 82]),
        (lambda x, n: x.sum() * 10**-n * 5, lambda: (1,), [1, 1]),
        (lambda x, a: (a * x[:, None]).sum(), lambda: (np.matrix([[0.25, 0.25], [0.5, 0]]),), None),
        (lambda x, log: (log.append(x[0]), x.sum() / 2)[1], lambda: ([],), [1, 1]),
    ],
)
def test_a_constraint_whose_trace_is_false_runs_in_numpy(fun, args, end):
    args = args()
    rule = {"type": "ineq", "fun": lambda x, *args: 1 - fun(x, *args), "args": args}
    with pytest.warns(RuntimeWarning, match="runs in Python") as caught:
        result = sbgd.global_minimize(bowl, X0, args=(10.0,), constraints=[rule, rule], **BRIEF)
    assert [one.filename for one in caught if one.category is RuntimeWarning] == [__file__]
    assert result.success and np.isclose(fun(np.array(result.x), *args), 1)
    assert end is None or fun(np.array(end), *args) == pytest.approx(1)
    assert end is None or bowl(result.x, 10.0) <= bowl(np.array(end), 10.0) + 1e-6


@pytest.mark.slow
def test_so_does_one_under_jit():
    def solve(radius):
        rule = {"type": "ineq", "fun": lambda x, radius: radius - swallows(x), "args": (radius,)}
        return sbgd.global_minimize(bowl, X0, constraints=rule, **BRIEF).x

    with pytest.warns(RuntimeWarning, match="other values"):
        np.testing.assert_allclose(jax.jit(solve)(1.0), 0.5**0.5, atol=1e-6)


def test_so_does_an_objective_of_scipy_method():
    def fun(x):
        return (sorts(x) - 1) ** 2 + (sorts(-x) + 3) ** 2

    with pytest.warns(RuntimeWarning, match="other values"):
        result = optimize.minimize(fun, [0, 1], method=sbgd.scipy_method, options={"n_agents": 4})
    assert result.fun == pytest.approx(fun(result.x)) == pytest.approx(2, abs=1e-3)


def test_jax_code_that_cannot_take_a_numpy_array_stays_in_jax():
    rule = {"type": "ineq", "fun": lambda x: 1 - x.at[0].mul(3).sum()}
    assert np.allclose(sbgd.global_minimize(bowl, X0, constraints=rule, **BRIEF).x, [0.1, 0.7])


def in_a_disc(x):
    return 1 - x @ x, -2 * x


@pytest.mark.parametrize(
    ("rules", "end"),
    [
        ({"type": "ineq", "fun": in_a_disc, "jac": True}, [0.5**0.5] * 2),
        ({"type": "ineq", "fun": sbgd.from_numpy(in_a_disc), "jac": True}, [0.5**0.5] * 2),
        (optimize.NonlinearConstraint(in_a_disc, 0, None, jac=True), [0.5**0.5] * 2),
        (optimize.NonlinearConstraint(lambda x: x, None, [None, 0.5]), [1, 0.5]),
        (
            optimize.NonlinearConstraint(lambda x: x, np.array([2, None]), pandas.Series([3, 3])),
            [2, 1],
        ),
        ({"type": "eq", "fun": lambda x, a, b: a - b * x[0], "args": np.array([1.0, 2])}, [0.5, 1]),
        ({"type": "eq", "fun": lambda x, *a: a[0] - a[1] * x[0], "args": np.r_[1.0, 2]}, [0.5, 1]),
        ({"type": "eq", "fun": lambda x, goal: x - goal, "args": np.array([3.0, 2])}, [3, 2]),
        ({"type": "ineq", "fun": lambda x: x[0] - 2}, [2, 1]),
    ],
)
@pytest.mark.parametrize("several", [lambda rule: iter([rule]), lambda rule: {0: rule}.values()])
def test_constraints_mean_what_they_do_in_scipy(rules, end, several):
    result = sbgd.global_minimize(bowl, X0, constraints=several(rules), **BRIEF)
    assert result.success and np.allclose(result.x, end)


def test_args_of_a_constraint_with_two_readings_get_a_warning():
    rule = {"type": "eq", "fun": lambda x, a, b=1: x - a * b, "args": np.array([3.0, 2])}
    with pytest.warns(RuntimeWarning, match="where SciPy would unpack"):
        assert np.allclose(sbgd.global_minimize(bowl, X0, constraints=rule, **BRIEF).x, [3, 2])


# The order of a dict

GUESS = {"width": 0.0, "depth": 0.0}


def by_place(p):
    width, depth = p.values()
    return (width - 1) ** 2 + (depth - 2) ** 2


@pytest.mark.parametrize("wrap", [lambda fun: fun, sbgd.from_numpy])
@pytest.mark.parametrize(
    "call",
    [
        lambda fun: sbgd.global_minimize(fun, GUESS, max_evals=9),
        lambda fun: sbgd.least_squares(fun, GUESS, max_evals=9),
        lambda fun: sbgd.global_minimize(
            lambda p: p["width"], GUESS, constraints={"type": "eq", "fun": fun}, max_evals=9
        ),
        lambda fun: sbgd.init(fun, {"width": np.zeros(2), "depth": np.zeros(2)}),
    ],
)
def test_reading_a_dict_by_place_gets_a_warning(call, wrap):
    with pytest.warns(RuntimeWarning, match="order of the keys"):
        call(wrap(by_place))
    call(wrap(lambda p: sum((value - 1) ** 2 for value in p.values())))


def test_an_ordered_dict_and_dicts_in_args_keep_their_order():
    result = sbgd.global_minimize(by_place, collections.OrderedDict(GUESS), **BRIEF)
    assert np.allclose(list(result.x.values()), [1, 2])
    goals = {"width": 1.0, 7: 2.0}
    result = sbgd.global_minimize(
        lambda x, goals: bowl(x, jnp.array(list(goals.values()))), X0, args=(goals,), **BRIEF
    )
    assert np.allclose(result.x, [1, 2])


# Narrowing


def look_at(data):
    jax.eval_shape(lambda: sbgd.init(lambda x, data: bowl(x), np.zeros((1, 2)), args=(data,)))


STEPS = np.arange(60)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (1_700_000_000_000 + STEPS, "wrap"),
        ({"t": 1.7e9 + 60.0 * STEPS}, "blurs"),
        (np.c_[STEPS, 2459000.1 + STEPS / 7], "blurs"),
        ([1.7e9, 1.7e9 + 1], "blurs"),
        (1e-50 * STEPS, "beyond the range"),
        (1e50, "beyond the range"),
    ],
)
def test_data_that_32_bits_spoil_get_a_warning(data, words, jax_defaults):
    with pytest.warns(RuntimeWarning, match=f"{words}.*x64"):
        look_at(data)


def test_other_data_get_none(jax_defaults):
    harmless = [2000.1 + STEPS, 1e6 + STEPS, np.exp(-9.0 * STEPS), 0.1 * STEPS - 0.1 * (STEPS - 1)]
    look_at([*harmless, STEPS, np.array([np.nan, np.inf]), np.zeros(0), 1.7e9 + 0.1])
    with jax.enable_x64(True):
        look_at(1_700_000_000_000 + STEPS)


# What plain jit and grad allow

CENTRE = jax.random.normal(jax.random.key(1), (2,), "float32")


def closes_over_a_key():
    key = jax.random.key(1)
    return jax.jit(lambda x: bowl(x, jax.random.normal(key, (2,), "float32")))


def reads_a_ref():
    ref = jax.new_ref(CENTRE)
    return lambda x: bowl(x, ref[...])


def turns_on_x64():
    offset = 1e9 + np.asarray(CENTRE, float)

    def fun(x):
        with jax.enable_x64(True):
            return bowl(x.astype("float64") + 1e9, offset).astype("float32")

    return fun


SOLVERS = {
    "search": lambda fun: sbgd.global_minimize(fun, X0, **BRIEF).x,
    "swarm": lambda fun: sbgd.minimize(fun, X0, n_agents=4).x,
    "jit": lambda fun: jax.jit(lambda x0: sbgd.minimize(fun, x0, n_agents=4).x)(X0),
    "trials": lambda fun: sbgd.monte_carlo(fun, X0, 1, key=0, n_trials=3, n_agents=2).x[0],
    "fit": lambda fun: sbgd.least_squares(lambda x: jnp.sqrt(fun(x) + 1), X0, **BRIEF).x,
}


@pytest.mark.parametrize("name", [slow_if(name != "search", name) for name in SOLVERS])
@pytest.mark.parametrize("make", [closes_over_a_key, reads_a_ref, turns_on_x64])
def test_what_jit_and_grad_allow_works(make, name, jax_defaults):
    np.testing.assert_allclose(SOLVERS[name](make()), CENTRE, atol=2e-3)


@pytest.mark.parametrize("name", ["search", slow_if(True, "swarm"), slow_if(True, "trials")])
def test_it_works_while_jit_is_disabled(name):
    with jax.disable_jit():
        np.testing.assert_allclose(SOLVERS[name](bowl), 1, atol=1e-3)
