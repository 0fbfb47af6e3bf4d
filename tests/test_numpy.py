"""NumPy functions as objectives."""

import gc
import math
import pickle
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import sbgd_jax as sbgd
from sbgd_jax._problem import differences
from tests.common import KEY, compilations, slow_if, starts

LEAST = -1.029896  # Of `wells`, in each coordinate.


def wells(x):
    assert type(x) is np.ndarray and x.dtype == np.float64
    return float(np.sum((x**2 - 1) ** 2 + x / 4))


def slopes(x):
    return 4 * x * (x**2 - 1) + 1 / 4


def watched(fun):
    """The function, and the list of the points at which it is called."""
    seen = []
    return lambda x, *args: (seen.append(x.copy()), fun(x, *args))[1], seen


def test_rastrigin_without_a_jac_counts_every_call(jax_defaults):
    fun, seen = watched(lambda x: np.sum((x - 2) ** 2 + 10 - 10 * np.cos(2 * np.pi * x)))
    result = sbgd.global_minimize(sbgd.from_numpy(fun), np.zeros(5), key=KEY, bounds=(-5, 5))
    assert result.success and np.allclose(result.x, 2, atol=1e-4) and result.nfev == len(seen)


@pytest.mark.parametrize("budget", [5, 6, 40, 700])
def test_differences_keep_within_the_budget_and_the_bounds(budget):
    fun, seen = watched(lambda x: math.sqrt(x[0]) + math.sqrt(3 - x[1]))
    options = {"key": KEY, "bounds": (0, 3), "max_evals": budget}
    result = sbgd.global_minimize(sbgd.from_numpy(fun), np.ones(2), **options)
    assert result.nfev == len(seen) <= budget and np.min(seen) >= 0 and np.max(seen) <= 3
    assert budget < 700 or result.x.tolist() == [0, 3]


@pytest.mark.parametrize("seed", [0, slow_if(True, 1), slow_if(True, 2)])
def test_kinks_under_a_constraint(seed):
    fun, plane = sbgd.from_numpy(lambda x: np.abs(x - 1).sum()), LinearConstraint([1, 2, 3], 9, 9)
    options = {"key": jax.random.key(seed), "bounds": (-5, 5), "constraints": plane}
    result = sbgd.global_minimize(fun, np.zeros(3), **options)
    assert result.success and np.allclose(result.x, [1, 1, 2], atol=1e-5) and result.nfev < 50_000


def test_a_budget_under_one_gradient_is_refused():
    with pytest.raises(ValueError, match="takes 5 values"):
        sbgd.global_minimize(sbgd.from_numpy(wells), np.ones(2), key=KEY, max_evals=4)


@pytest.mark.parametrize("seed", range(20))
def test_differences_are_accurate_at_any_scale_and_bound(seed):
    rng = np.random.default_rng(seed)
    unit, share = 10.0 ** rng.uniform(-9, 9, 4), np.array([0, 1, 1e-9, rng.uniform()])
    lower, upper = unit, 3 * unit
    fun, seen = watched(lambda x: np.sin(x / unit))
    x = np.clip(lower + share * (upper - lower), lower, upper)
    scales = np.stack([lower, upper, unit, x])
    found = differences.jacobian(fun, x, fun(x), scales, np.finfo(float).eps)
    np.testing.assert_allclose(found * unit, np.diag(np.cos(x / unit)), atol=1e-8)
    assert np.all((lower <= seen) & (seen <= upper))


def test_a_new_function_compiles_nothing_and_gets_its_args_as_they_are():
    def solve(centre, jac=None):
        def fun(x, shift, times, name):
            assert (type(times), name) == (int, "bowl")
            return sum((x[i] - shift) ** 2 for i in range(times))

        function, args = sbgd.from_numpy(fun, jac), (centre, 2, "bowl")
        return sbgd.global_minimize(function, np.zeros(2), key=KEY, args=args, max_evals=400).x

    solve(1.0)
    with compilations() as names:
        x = solve(0.3)
    assert names == [] and np.allclose(x, 0.3)


@pytest.mark.parametrize("jac", [None, slopes, True])
def test_it_is_a_function_that_jax_can_transform(jac):
    fun = (lambda x: (wells(x), slopes(x))) if jac is True else wells
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: sbgd.from_numpy(fun, jac)(x))))
    points = starts(4, 3)
    both(points)
    gc.collect()  # The program has to keep the function alive.
    values, gradients = both(points)
    np.testing.assert_allclose(values, [wells(x) for x in points], rtol=1e-15)
    np.testing.assert_allclose(gradients, slopes(points), rtol=1e-7)


def test_it_pickles_and_takes_pytrees_and_aux():
    assert pickle.loads(pickle.dumps(sbgd.from_numpy(wells)))(np.zeros(2)) == 2
    fun = sbgd.from_numpy(lambda p: (wells(p["w"]) + float(p["b"] - 2) ** 2, {"twice": 2 * p["w"]}))
    result = sbgd.global_minimize(fun, {"w": [1.0], "b": 0.0}, key=KEY, spread=3, has_aux=True)
    np.testing.assert_allclose([result.aux["twice"][0], result.x["b"]], [2 * LEAST, 2], atol=1e-5)


def by_steps(fun, **options):
    state = sbgd.init(fun, starts(8, 2), **options)
    for _ in range(15):
        state, info = sbgd.step(fun, state, **options)
    return info


CALLS = {
    "global_minimize": lambda fun, **rest: sbgd.global_minimize(fun, np.ones(2), key=KEY, **rest),
    "minimize": lambda fun, **rest: sbgd.minimize(fun, np.ones(2), key=KEY, **rest),
    "monte_carlo": lambda fun, **rest: sbgd.monte_carlo(
        fun, np.full(2, -2.0), 2, key=KEY, n_trials=2, n_agents=24, **rest
    ),
    "step": by_steps,
}
each_call = pytest.mark.parametrize("name", [slow_if(n != "global_minimize", n) for n in CALLS])


@each_call
def test_every_entry_point_keeps_it_within_bounds(name):
    fun, seen = watched(wells)
    result = CALLS[name](sbgd.from_numpy(fun), bounds=(-1, 2))
    assert np.allclose(result.x, -1, atol=1e-2) and np.min(seen) >= -1 and np.max(seen) <= 2
    assert name == "step" or np.all(result.nfev >= 3 * result.njev)


@each_call
def test_an_exception_comes_back_with_its_traceback(name, caplog):
    class Mine(Exception):
        pass

    def fragile(x):
        if x[0] < -0.5:
            raise Mine("too far")
        return wells(x)

    with pytest.raises(Mine, match="too far") as caught:
        CALLS[name](sbgd.from_numpy(fragile), bounds=(-2, 2))
    assert traceback.extract_tb(caught.tb)[-1].name == "fragile" and caplog.text == ""
    assert "raised at x = " in caught.value.__notes__[0]


def test_ctrl_c_inside_it_gives_the_best_so_far():
    fun, seen = watched(wells)

    def impatient(x):
        if len(seen) > 200:
            raise KeyboardInterrupt
        return fun(x)

    with pytest.raises(sbgd.Interrupted) as caught:
        CALLS["global_minimize"](sbgd.from_numpy(impatient))
    assert caught.value.result.fun < wells(np.ones(2))


@pytest.mark.slow
def test_traced_args_and_bounds_reach_it_but_have_no_derivative():
    fun, seen = watched(lambda x, centre: float(np.sum((x - centre) ** 2)))

    def solve(centre, upper):
        options = {"key": KEY, "n_agents": 4, "args": (centre,), "bounds": (0, upper)}
        return sbgd.minimize(sbgd.from_numpy(fun), jnp.ones(1), **options).x[0]

    found = jax.jit(jax.vmap(solve, (0, None)))(jnp.array([0.5, 9]), 2.0)
    assert np.allclose(found, [0.5, 2], atol=1e-3) and np.max(seen) <= 2
    with pytest.raises(TypeError, match="from_numpy has a first derivative by x"):
        jax.grad(solve)(0.5, 2.0)


def fills(x):
    terms = np.zeros(2)
    terms[0] = x[0]
    return terms.sum()


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: np.sum(np.sin(x)), "from_numpy"),
        (lambda x: max(x[0], x[1]), "from_numpy"),
        (fills, "from_numpy"),
        (sbgd.from_numpy(lambda x: x), "a scalar for one point, got 2"),
        (sbgd.from_numpy(lambda x: None), "real numbers, got None"),
        (sbgd.from_numpy(lambda x: 1j), "real numbers"),
        (sbgd.from_numpy(wells, lambda x: np.ones(3)), r"jac must return shape \(2,\), got \(3,\)"),
    ],
)
def test_mistakes_are_named(fun, words):
    with pytest.raises((TypeError, ValueError), match=words):
        CALLS["global_minimize"](fun)
