"""Each local solver alone, against SciPy or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from sbgd_jax._local import active_set, solver
from sbgd_jax._local.bfgs import BFGS
from sbgd_jax._local.inverse_hessian import Factored, Limited
from sbgd_jax._local.levenberg_marquardt import LevenbergMarquardt, factor_of
from sbgd_jax._local.solver import CONVERGED, GOING, Constraints, Evaluation, Tolerance
from sbgd_jax._local.sqp import SQP
from sbgd_jax._local.svd import svd
from sbgd_jax._runtime.arrays import numpy_rules, repeat_while


@pytest.fixture(autouse=True)
def _as_in_the_search():
    with np.errstate(all="ignore"), numpy_rules():
        yield


def descend(method, evaluate, x0, box=None, most=3000):
    """The last descent, and its turns. A `jax.Array` for x0 takes the traced path."""
    xp = x0.__array_namespace__()
    blank = jax.tree.map(xp.zeros_like, evaluate(x0))

    def turn(state):
        descent, count = state
        new = evaluate(descent.trial)
        return solver.advance(method, descent, new, box, Tolerance(1e-13, 0.0)), count + 1

    first = method.init(x0, xp.maximum(abs(x0), 1), blank), xp.zeros((), int)
    return repeat_while(lambda s: (s[0].ending == GOING).any() & (s[1] < most), turn, first)


def smooth(fun, jac):
    return lambda x: Evaluation(np.float64(fun(x)), gradient=jac(x))


ROSENBROCK = smooth(optimize.rosen, optimize.rosen_der)


@pytest.mark.parametrize("kind", [Factored, Limited])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_an_update_meets_the_secant_equation_at_any_scale(kind, scale):
    rng, hessian = np.random.default_rng(0), kind.of_units(np.ones(5))
    root = rng.normal(size=(5, 5))
    for _ in range(10):
        hessian, direction, _ = hessian.newton_step(rng.normal(size=5))
        s = direction / abs(direction).max()
        y = scale * (root @ root.T + np.eye(5)) @ s
        hessian = hessian.updated(s, y, np.True_, np.ones(5, bool))
        _, direction, length = hessian.newton_step(-y)
        np.testing.assert_allclose(length * direction, s, atol=1e-9)


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize(("dim", "upper"), [(2, np.inf), (10, np.inf), (10, 0.8), (120, 0.8)])
def test_bfgs_ends_where_scipy_does_in_as_few_steps(dim, upper, thorough):
    x0, box = np.zeros(dim), (np.full(dim, -2.0), np.full(dim, upper))
    options = {"jac": optimize.rosen_der, "bounds": optimize.Bounds(*box), "tol": 1e-15}
    right = optimize.minimize(optimize.rosen, x0, **options)
    last, turns = descend(BFGS(0.1, thorough), ROSENBROCK, x0, box)
    assert last.ending == CONVERGED and turns < (4 if thorough else 2) * right.nfev
    np.testing.assert_allclose(last.point.x, right.x, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_bfgs_follows_kinks(seed):
    rng = np.random.default_rng(seed)
    rows, centre = rng.normal(size=(8, 4)), rng.normal(size=4)
    kinked = smooth(
        lambda x: abs(rows @ (x - centre)).sum(), lambda x: np.sign(rows @ (x - centre)) @ rows
    )
    last, _ = descend(BFGS(0.1, thorough=True), kinked, np.zeros(4))
    np.testing.assert_allclose(last.point.x, centre, atol=1e-10)


def fitted(residuals, jacobian):
    def evaluate(x):
        r, matrix = residuals(x), jacobian(x)
        return Evaluation(r @ r, gradient=2 * r @ matrix, factor=factor_of(matrix, r))

    return evaluate


@pytest.mark.parametrize("guess", [1e-30, 1.0, 1e30])
def test_levenberg_marquardt_solves_dependent_columns_from_a_guess_of_any_size(guess):
    u, noise = np.linspace(0, 1, 50), np.random.default_rng(0).normal(0, 0.1, 50)
    columns, y = np.vander(1.7e12 + 60e3 * u, 2), 20 + 3 * u + noise
    line = fitted(lambda x: columns @ x - y, lambda x: columns)
    last, turns = descend(LevenbergMarquardt(thorough=True), line, np.full(2, guess))
    assert last.ending == CONVERGED and turns < 10
    assert last.point.value == pytest.approx(np.polyfit(u, y, 1, full=True)[1][0], rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_levenberg_marquardt_in_a_box_ends_where_scipy_does(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 40)
    y = 3 * np.exp(-1.2 * t) + 0.5 + rng.normal(0, 0.05, 40)
    box = np.array([0, 0, rng.uniform(0.3, 0.8)]), np.array([rng.uniform(2, 4), 9, 9])

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - y

    def jacobian(p):
        return np.stack([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), 1 + 0 * t], axis=1)

    right = optimize.least_squares(residuals, np.ones(3), jacobian, box, xtol=1e-15, ftol=1e-15)
    last, turns = descend(LevenbergMarquardt(), fitted(residuals, jacobian), np.ones(3), box)
    assert last.ending == CONVERGED and turns < 25
    np.testing.assert_allclose(last.point.x, right.x, rtol=1e-6)


@pytest.mark.parametrize(("dim", "count"), [(2, 7), (10, 15), (3, 200), (40, 30)])
def test_the_quadratic_programs_meet_the_kkt_conditions(dim, count):
    rng, n = np.random.default_rng(0), 30
    rows = rng.normal(size=(n, count, dim))
    rows[:, 1] = rows[:, 0]
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    low = np.where(rng.random((n, count)) < 0.8, -rng.random((n, count)), 0)
    high, q = rng.choice([0, 1, np.inf], (n, count), p=[0.02, 0.48, 0.5]), rng.normal(size=(n, dim))
    guess = np.where(rng.random((n, count)) < 1 / count, -1.0, 0)
    u, y = active_set.solve(q, rows, low, high, guess, np.full((n, count), 1e3), np.ones(n, bool))
    levels = np.einsum("nmd,nd->nm", rows, u)
    np.testing.assert_allclose(u + q + np.einsum("nm,nmd->nd", y, rows), 0, atol=1e-3)
    np.testing.assert_allclose(levels, np.clip(levels, low, high), atol=1e-7)
    np.testing.assert_allclose(levels[y != 0], np.where(y > 0, high, low)[y != 0], atol=1e-7)


def test_contradictory_rows_are_violated_at_their_limit():
    rows, low, high = np.ones((2, 1)), np.array([2.0, -np.inf]), np.array([np.inf, 1.0])
    limit = np.array([10.0, 100])
    u, y = active_set.solve(np.zeros(1), rows, low, high, np.zeros(2), limit, np.True_)
    np.testing.assert_allclose([*u, *y], [1, -10, 9], atol=1e-4)


def hs71(x):
    """Problem 71 of Hock and Schittkowski, for x in [1, 5]."""

    def values(x):
        return jnp.stack([x[0] * x[3] * x[:3].sum() + x[2], x.prod(), x @ x])

    both, slopes = values(x), jax.jacfwd(values)(x)
    limits = Constraints(both[1:], jnp.array([25.0, 40]), jnp.array([np.inf, 40]))
    return Evaluation(both[0], limits, gradient=slopes[0], jacobian=slopes[1:])


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize("xp", [np, pytest.param(jnp, marks=pytest.mark.slow)])
def test_sqp_finds_a_published_minimum(xp, thorough):
    x0, box, compiled = xp.array([1.0, 5, 5, 1]), (xp.ones(4), xp.full(4, 5.0)), jax.jit(hs71)
    evaluate = compiled if xp is jnp else lambda x: jax.tree.map(np.asarray, compiled(x))
    last, turns = descend(SQP(1.0, bounded=True, thorough=thorough), evaluate, x0, box)
    assert last.ending == CONVERGED and last.point.violation == 0 and turns < 30
    np.testing.assert_allclose(last.point.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    assert last.point.x[0] == 1 and last.point.value == pytest.approx(17.0140173)


@pytest.mark.parametrize("method", [BFGS(0.1), LevenbergMarquardt()])
def test_a_batch_takes_the_steps_of_its_members(method):
    def evaluate(x):
        one = np.ones_like(x[..., 0])
        r = np.stack([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0]], axis=-1)
        rows = np.stack([-20 * x[..., 0], 10 * one], -1), np.stack([-one, 0 * one], -1)
        matrix = np.stack(rows, axis=-2)
        gradient = 2 * np.einsum("...k,...kd->...d", r, matrix)
        return Evaluation((r * r).sum(-1), gradient=gradient, factor=factor_of(matrix, r))

    starts = np.random.default_rng(0).uniform(-2, 2, (5, 2))
    together = descend(method, evaluate, starts, most=8)[0].point.x
    alone = [descend(method, evaluate, x0, most=8)[0].point.x for x0 in starts]
    np.testing.assert_allclose(together, alone, rtol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("dim", [1, 2, 3, 8])
def test_rotations_give_lapacks_singular_values_at_any_scale_and_rank(dim, dtype):
    rng, eps = np.random.default_rng(dim), np.finfo(dtype).eps
    matrices = rng.normal(size=(40, dim, dim)) * 10 ** rng.uniform(-8, 0, (40, 1, dim))
    matrices[:10, :, 0], matrices[0] = matrices[:10, :, -1], 0
    sizes = 10 ** rng.uniform(-20, 20, (40, 1, 1))
    u_sigma, v = jax.device_get(jax.jit(svd)((sizes * matrices).astype(dtype)))
    close = {"atol": 100 * eps, "rtol": 0}
    np.testing.assert_allclose(v.mT @ v, np.broadcast_to(np.eye(dim), v.shape), **close)
    np.testing.assert_allclose(u_sigma / sizes, matrices @ v, **close)
    sigma = -np.sort(-np.linalg.norm(u_sigma / sizes, axis=1))
    np.testing.assert_allclose(sigma, np.linalg.svd(matrices, compute_uv=False), **close)


def test_sqp_raises_its_penalty_for_nearly_parallel_constraints():
    """The multipliers are 1e5, so the first penalty leaves the constraints violated."""
    rows = np.array([[1e-5, 1], [1e-5, -1]])

    def evaluate(x):
        limits = Constraints(rows @ x, np.zeros(2), np.full(2, np.inf))
        return Evaluation(2 * x[0], limits, gradient=np.array([2.0, 0]), jacobian=rows)

    box = np.full(2, -1.0), np.ones(2)
    last, _ = descend(SQP(1.0, bounded=True), evaluate, np.array([-0.5, 0.3]), box)
    assert last.ending == CONVERGED and last.point.violation == 0
    np.testing.assert_allclose(last.point.x, 0, atol=1e-8)
