"""One problem, written in many ways, has one answer.

It is the point of a box and a half-space that is nearest to a goal.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import optimize

import sbgd_jax as sbgd
from tests.common import slow_if

NAMES = "zyx"  # Not sorted.
POINTS = {
    "array": np.array,
    "list": list,
    "tuple": tuple,
    "series": pandas.Series,
    "dict": lambda values: dict(zip(NAMES, values, strict=False)),
}


def coordinates(x):
    return [x[name] for name in NAMES[: len(x)]] if isinstance(x, dict) else list(x)


def bounds_forms(kind, lower, upper):
    """The last few are for other kinds of point, and may be refused."""
    like, pairs = POINTS[kind], list(zip(lower, upper, strict=True))
    open_pairs = [(low, None if high == np.inf else high) for low, high in pairs]
    return [
        (like(lower), like(upper)),
        *([POINTS["dict"](open_pairs)] if kind == "dict" else [optimize.Bounds(lower, upper)]),
        open_pairs,
        tuple(pairs),
        zip(lower, upper, strict=True),
        np.array(pairs),
        (tuple(lower), tuple(upper)),
        [np.array(lower), np.array(upper)],
    ]


def written(rng, kind, terms, slopes, one_number):
    """A function of x and its data in JAX, or in NumPy with some form of jac."""

    def fun(x, data):
        values = terms(coordinates(x), *data.values())
        return values if one_number else rng_form(values)

    def jac(x, data):
        matrix = np.array(slopes(coordinates(x), *data.values()))
        if kind == "dict" or by_columns:
            return POINTS["dict" if kind == "dict" else "list"](list(matrix.T))
        return matrix

    rng_form, by_columns = [list, tuple][rng.integers(2)], rng.integers(2)
    return [
        fun,
        sbgd.from_numpy(fun),
        sbgd.from_numpy(fun, jac),
        sbgd.from_numpy(lambda *inputs: (fun(*inputs), jac(*inputs)), True),
    ][rng.integers(4)]


def constraint_forms(rng, kind, normal, most):
    def room(x, normal, most):
        return most - sum(a * b for a, b in zip(normal, coordinates(x), strict=True))

    data = {"normal": normal, "most": most}
    function = written(rng, kind, room, lambda x, normal, most: -normal, True)
    # A matrix has the order of the sorted keys.
    row = normal[::-1] if kind == "dict" else normal
    return [
        {"type": "ineq", "fun": function, "args": (data,)},
        iter([optimize.NonlinearConstraint(lambda x: room(x, normal, most), [0], [None])]),
        (optimize.LinearConstraint(row, ub=most),),
    ]


def pick(rng, options):
    return options[rng.integers(len(options))]


@pytest.mark.parametrize("seed", [slow_if(seed >= 40 or seed % 5 > 1, seed) for seed in range(60)])
def test_every_spelling_gives_the_same_answer_or_a_clear_refusal(seed):
    rng = np.random.default_rng(seed)
    entry = ["global_minimize", "least_squares", "scipy_method", "minimize", "least_squares"][
        seed % 5
    ]
    dim, kind = rng.integers(2, 4), pick(rng, [*POINTS][: 4 if entry == "scipy_method" else 5])
    lower, upper = (rng.uniform(-2, -1, dim).tolist(), rng.uniform(1, 2, dim).tolist())
    upper[0] = pick(rng, [upper[0], np.inf])
    goal, weights, normal = rng.uniform(-3, 3, dim), rng.uniform(1, 2, dim), rng.uniform(1, 2, dim)
    constrained = entry != "minimize" and rng.integers(2)
    right = optimize.minimize(
        lambda x: np.sum((weights * (x - goal)) ** 2),
        np.zeros(dim),
        method="SLSQP",
        bounds=optimize.Bounds(lower, upper),
        constraints=[optimize.LinearConstraint(normal, ub=0.5)] * constrained,
        tol=1e-14,
    ).x

    def misses(x, weights, goal):  # With one more, so that the Jacobian is not square.
        return [weights[n] * (x[n] - goal[n]) for n in range(dim)] + [0 * x[0]]

    def cost(x, weights, goal):
        return sum(miss**2 for miss in misses(x, weights, goal))

    if entry == "least_squares":
        fun = written(rng, kind, misses, lambda *_: [*np.diag(weights), np.zeros(dim)], False)
    else:
        fun = written(rng, kind, cost, lambda x, *_: 2 * weights**2 * (np.array(x) - goal), True)
    forms = bounds_forms(kind, lower, upper)
    form = rng.integers(len(forms))
    options = {"args": ({"weights": weights, "goal": jnp.asarray(goal)},), "bounds": forms[form]}
    if constrained:
        options["constraints"] = pick(rng, constraint_forms(rng, kind, normal, 0.5))
    x0 = POINTS[kind]([0.0] * dim)
    if entry == "scipy_method":  # In SciPy, bounds are never (lower, upper).
        options["bounds"] = forms[form % 5 + 1]

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            if entry == "scipy_method":
                result = optimize.minimize(fun, x0, method=sbgd.scipy_method, **options)
            else:
                result = getattr(sbgd, entry)(fun, x0, key=seed, **options)
        except (ValueError, RuntimeWarning) as refusal:
            assert form > 1 and (kind == "dict" or dim == 2) and "bounds" in str(refusal), refusal
            return
    assert result.success
    np.testing.assert_allclose(coordinates(result.x), right, atol=1e-3)
