"""What passes between a NumPy function and the solvers: arguments, masks, Jacobians and errors."""

import math
import subprocess
import sys
import threading
import time
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import optimize, sparse

import sbgd_jax as sbgd
from sbgd_jax import Status
from sbgd_jax._arguments.points import Layout
from sbgd_jax._problem.numpy import jac_check, noise
from sbgd_jax._problem.numpy.outputs import Outputs
from tests.common import ROOT, bowl, compilations, slow_if

X0 = np.zeros(2)
T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.02, 40)


def decay(t, a, b):
    return a * np.exp(-b * t)


def decay_jac(p):
    return np.c_[decay(T, 1, p[1]), -T * decay(T, *p)]


def assert_fits_as_scipy(fit, keep=slice(None), rtol=1e-5):
    x, covariance = optimize.curve_fit(decay, T[keep], Y[keep], [1, 1])
    assert fit.success and fit.dof == len(T[keep]) - 2
    np.testing.assert_allclose([fit.x, fit.stderr], [x, np.diag(covariance) ** 0.5], rtol=rtol)


def by_scipy(fun, args=()):
    return optimize.minimize(fun, X0, args, sbgd.scipy_method, options={"n_agents": 4})


CALLS = {
    "search": lambda fun, args=(): sbgd.global_minimize(fun, X0, args=args, max_evals=500),
    "swarm": lambda fun, args=(): sbgd.minimize(fun, X0, args=args, n_agents=4),
    "scipy": by_scipy,
    "jit": lambda fun, args=(): jax.jit(lambda x: sbgd.minimize(fun, x, args=args, n_agents=4))(X0),
}
EAGER = ["search", "swarm", "scipy"]
each_call = pytest.mark.parametrize("name", [*EAGER, slow_if(True, "jit")])


@each_call
def test_args_are_the_callers_own_objects(name):
    goals, log, long = {"width": 1.0, 7: 2.0}, [], list(range(200_000))

    def cost(x, *args):
        assert all(a is b for a, b in zip(args, (goals, log, long), strict=True))
        log.append(threading.get_ident())
        return np.sum((x - list(goals.values())) ** 2)

    result = CALLS[name](sbgd.from_numpy(cost), (goals, log, long))
    assert np.allclose(result.x, [1, 2], atol=1e-3) and len(log) >= result.nfev
    assert name == "jit" or set(log) == {threading.get_ident()}


def test_a_traced_value_reaches_its_place_in_a_dict_that_keeps_its_order():
    fun = sbgd.from_numpy(lambda x, goals: x @ np.array(list(goals.values())))
    values = jax.vmap(lambda depth: fun(np.array([1.0, 10.0]), {"width": 1.0, "depth": depth}))
    assert values(jnp.array([2.0, 3.0])).tolist() == [21, 31]


def test_one_wrapped_function_may_call_another():
    inner = sbgd.from_numpy(lambda x: np.sum((x - 1) ** 2))
    result = CALLS["search"](sbgd.from_numpy(lambda x: float(inner(x)) + 1))
    assert np.allclose(result.x, 1, atol=1e-6) and result.fun == 1


def test_an_eager_search_of_numpy_functions_compiles_nothing():
    rule = {"type": "ineq", "fun": sbgd.from_numpy(lambda p: 9 - p[0])}
    key, fun = jax.random.key(0), sbgd.from_numpy(lambda p: decay(T[:23], *p) - Y[:23])
    with compilations() as names:
        fit = sbgd.least_squares(fun, [1, 1], key=key, constraints=rule, max_evals=900)
    assert names == []
    assert_fits_as_scipy(fit, slice(23))


@each_call
def test_subnormal_numbers_are_kept(name):
    fun = sbgd.from_numpy(lambda x: np.sum((x - math.exp(-720) / math.exp(-719.5)) ** 2))
    assert np.allclose(CALLS[name](fun).x, math.exp(-0.5), atol=1e-3)


@pytest.mark.slow
@pytest.mark.each_version
@pytest.mark.skipif(sys.platform != "linux", reason="It pins a process to one core.")
def test_a_large_callback_does_not_hang_one_core():
    code = """if True:
        import os
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        import jax, numpy as np, sbgd_jax as sbgd
        fun = sbgd.from_numpy(lambda x: np.sum((x - 1) ** 2), lambda x: 2 * (x - 1))
        both = jax.jit(jax.vmap(jax.value_and_grad(fun)))
        for _ in range(30):
            assert both(np.zeros((32, 3000)))[0].tolist() == [3000] * 32
        assert sbgd.global_minimize(fun, np.zeros(3000), max_evals=200, target=1e-6).success
    """
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=120)


# Masks, and other kinds of number

KEEP = (T < 1) | (T > 2)
MASKED = np.ma.array(np.where(KEEP, Y, -999), mask=~KEEP)


@pytest.mark.parametrize(
    "fun",
    [
        sbgd.from_numpy(lambda p, y: decay(T, *p) - y),
        sbgd.from_numpy(lambda p, y: decay(T, *p) - y, lambda p, y: decay_jac(p)),
        sbgd.from_numpy(lambda p, y: list(decay(T, *p) - y)),
        lambda p, y: p[0] * jnp.exp(-p[1] * T) - y,
    ],
)
def test_masked_residuals_are_left_out(fun):
    fit = sbgd.least_squares(fun, [1, 1], args=(MASKED,), max_evals=900)
    assert_fits_as_scipy(fit, KEEP)
    assert np.array_equal(fit.residuals != 0, KEEP)


def test_a_masked_value_is_no_value():
    fun = sbgd.from_numpy(lambda x: np.ma.sqrt(x[0] + 0.5) * 0 + np.sum((x - 1) ** 2) + 1)
    assert fun(np.array([-1.0, 0])) != 0 and np.isclose(CALLS["search"](fun).fun, 1)
    # Where the model adds to the mask, the sum of squares must not shrink to nothing.
    fun = sbgd.from_numpy(lambda p: 0 * np.ma.sqrt(p[0] - T / 2) + decay(T, *p) - MASKED)
    assert_fits_as_scipy(sbgd.least_squares(fun, [4, 1], max_evals=900), KEEP)


@pytest.mark.parametrize(
    ("entry_point", "fun"),
    [
        (
            sbgd.least_squares,
            sbgd.from_numpy(lambda p, y: np.ma.array(p - 3, mask=[p[0] < 2.5, 0])),
        ),
        (sbgd.least_squares, sbgd.from_numpy(lambda p, y: p[0] * np.ma.masked_all(3))),
        (sbgd.least_squares, lambda p, y: p[0] - y + y.mean()),
        (sbgd.least_squares, lambda p, y: p[0] - jnp.where(y > 0, y, 0)),
        (sbgd.least_squares, lambda p, y: p[0] - MASKED),
        (sbgd.global_minimize, lambda p, y: jnp.sum((p[0] - y) ** 2)),
    ],
)
def test_a_mask_that_cannot_be_honoured_is_named(entry_point, fun):
    with pytest.raises(ValueError, match="mask"):
        entry_point(fun, [1, 1], args=(MASKED,), max_evals=900)


@pytest.mark.parametrize(("with_jac", "traced"), [(0, 0), (1, 0), slow_if(True, 1, 1)])
def test_a_complex_residual_counts_as_two(with_jac, traced):
    z = np.exp(1j * T) * 2 + (Y - decay(T, 3, 0.7)) * (1 + 2j)

    def residuals(p):
        return {"wave": p[0] * np.exp(1j * p[1] * T) - z, "prior": p[:1] - 2}

    def jac(p):
        wave = np.exp(1j * p[1] * T)
        return {"wave": np.c_[wave, 1j * T * p[0] * wave], "prior": np.array([[1, 0]])}

    def solve(x0):
        return sbgd.least_squares(sbgd.from_numpy(residuals, jac if with_jac else None), x0)

    fit = (jax.jit(solve) if traced else solve)(np.array([1, 1.1]))
    right = optimize.least_squares(lambda p: [*residuals(p)["wave"].view(float), p[0] - 2], [2, 1])
    np.testing.assert_allclose([*fit.x, fit.fun], [*right.x, 2 * right.cost], rtol=1e-6)
    np.testing.assert_allclose(fit.residuals["wave"], residuals(np.array(fit.x))["wave"])
    assert fit.dof == 79


@pytest.mark.parametrize("kind", [Fraction, np.float32, np.matrix, pandas.Series, lambda v: [v]])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_any_kind_of_one_number_is_a_value(kind):
    result = CALLS["search"](sbgd.from_numpy(lambda x: kind(np.sum((x - 1) ** 2))))
    assert np.allclose(result.x, 1, atol=1e-3)


# Jacobians

J = np.arange(12.0).reshape(4, 3)
VECTOR, NAMED = np.zeros(3), {"b": np.zeros(2), "a": np.zeros(())}


@pytest.mark.parametrize(
    ("x", "output", "given"),
    [
        *((VECTOR, J[:, 0], form) for form in (J, J.T, J.ravel(), list(J), list(J.T), J.tolist())),
        (VECTOR, J[:, 0], J.T.tolist()),
        (VECTOR, J[:, 0], tuple(J.T)),
        (VECTOR, J[:, 0], sparse.csr_array(J)),
        (VECTOR, J[:, 0], pandas.DataFrame(J)),
        (VECTOR, np.zeros((2, 2)), J.reshape(2, 2, 3)),
        (VECTOR, np.zeros((2, 2)), J.T.reshape(3, 2, 2)),
        (VECTOR, (np.zeros(1), np.zeros(3)), (J[0], J[1:])),
        (VECTOR, {"v": np.zeros(3), "u": 0.0}, {"v": J[1:], "u": J[0]}),
        (NAMED, J[:, 0], {"b": J[:, 1:], "a": J[:, 0]}),
        (NAMED, J[:, 0], [{"b": row[1:], "a": row[0]} for row in J]),
        ((np.zeros(()),) * 3, J[:, 0], tuple(J.T)),
    ],
)
def test_every_form_of_a_jacobian_is_read_rightly(x, output, given):
    np.testing.assert_array_equal(Outputs.of(output, "fun", True).jacobian(given, Layout.of(x)), J)


@pytest.mark.parametrize(
    ("x", "given"),
    [
        (VECTOR, dict(zip("cba", J.T, strict=True))),
        (VECTOR, J.reshape(2, 6)),
        (VECTOR, [J[:, 0], J[:, 1], 1.0]),
        (VECTOR, None),
        (NAMED, {"b": J[:, 1:].T, "a": J[:, 0]}),
    ],
)
def test_any_other_form_is_refused(x, given):
    with pytest.raises(ValueError, match=r"jac must return shape \(4, 3\)"):
        Outputs.of(J[:, 0], "fun", True).jacobian(given, Layout.of(x))


def test_a_jacobian_by_columns_gives_the_right_errors():
    fun = sbgd.from_numpy(lambda p: decay(T, *p) - Y, lambda p: list(decay_jac(p).T))
    assert_fits_as_scipy(sbgd.least_squares(fun, [1, 1]))


@pytest.mark.parametrize("factors", [[0.02, 0.02], [1, 1.1], [1, 0]])
def test_a_wrong_jacobian_is_named_and_gives_no_errors(factors):
    fun = sbgd.from_numpy(lambda p: decay(T, *p) - Y, lambda p: decay_jac(p) * factors)
    with pytest.warns(RuntimeWarning, match=rf"jac of residuals.*x\[{int(factors[0] == 1)}\]"):
        fit = sbgd.least_squares(fun, [1, 1], max_evals=900)
    assert fit.status == Status.BAD_GRADIENT and np.isnan(fit.stderr).all() and fit.nfev <= 900


@each_call
def test_a_wrong_gradient_is_named(name):
    fun = sbgd.from_numpy(lambda x: np.sum((x - 1) ** 2), lambda x: 2 * (x - 0.99))
    with pytest.warns(RuntimeWarning, match="jac of fun") as caught:
        result = CALLS[name](fun)
    assert len(caught) == 1 and (name == "jit" or not result.success)


def test_a_wrong_jacobian_of_a_constraint_is_named():
    disc = sbgd.from_numpy(lambda x: 1 - x @ x)
    rule = {"type": "ineq", "fun": disc, "jac": lambda x: -x * [2, 1]}
    with pytest.warns(RuntimeWarning, match=r"jac of constraints.*x\[1\]"):
        assert not sbgd.global_minimize(bowl, X0, constraints=rule, max_evals=900).success


def drawn(seed):
    """A point, its scales, and a function of it that is smooth, kinked or cancels, at any scale."""
    rng = np.random.default_rng(seed)
    dim = rng.integers(1, 20)
    unit, mixing = 10 ** rng.uniform(-6, 6, dim), rng.normal(size=(rng.integers(1, 5), dim))
    x = unit * rng.normal(size=dim) * rng.choice([0, 1, 100], dim)
    lower = np.where(rng.random(dim) < 0.2, x, -np.inf)
    shapes = (np.sin, np.cos), (np.abs, np.sign), (lambda u: (u * u + 1e4) - 1e4, lambda u: 2 * u)
    shape, slope = shapes[seed % 3]

    def both(at):
        assert (at >= lower).all()
        u = mixing @ ((at - x) / unit)
        return shape(u), slope(u)[:, None] * mixing / unit

    return x, np.stack([lower, np.full(dim, np.inf), unit, x]), both


@pytest.mark.parametrize("seed", range(60))
def test_a_right_jacobian_passes_and_a_wrong_one_does_not(seed):
    x, scales, both = drawn(seed)
    assert jac_check.contradiction(both, x, scales, 2e-16) is None
    if seed % 3 == 0:
        wrong = jac_check.contradiction(lambda at: (both(at)[0], both(at)[1] / 2), x, scales, 2e-16)
        assert wrong.by_values == pytest.approx(2 * wrong.by_jac, rel=0.01)


# Noise


@pytest.mark.parametrize("seed", range(30))
def test_noise_is_measured_and_fine_detail_is_not_taken_for_it(seed):
    rng = np.random.default_rng(seed)
    x, level = rng.uniform(1, 2, 3), 10 ** rng.uniform(-9, -5)
    scales = np.stack([np.full(3, -np.inf), np.full(3, np.inf), np.ones(3), x])

    def measured(fun):
        return noise.measure(lambda points: [[fun(at)] for at in points], x, scales).relative

    assert level / 300 < measured(lambda at: np.round(at @ at / level) * level) < level
    assert 1e-9 < measured(lambda at: np.float32(at) @ np.float32(at)) < 1e-6
    assert measured(lambda at: np.sin(10 ** (seed / 5) * at).sum()) == 0


@pytest.mark.parametrize("traced", [False, slow_if(True, True)])
def test_a_model_in_float32_has_the_right_errors(traced):
    def solve(x0):
        single = T.astype("float32")
        return sbgd.least_squares(sbgd.from_numpy(lambda p: decay(single, *p.tolist()) - Y), x0)

    assert_fits_as_scipy((jax.jit(solve) if traced else solve)(np.ones(2)), rtol=1e-3)


@pytest.mark.parametrize("name", EAGER)
@pytest.mark.parametrize("coarse", [lambda v: v.astype("float32"), lambda v: v.round(7)])
def test_an_objective_with_few_digits_is_solved(name, coarse):
    fun = sbgd.from_numpy(lambda p: np.sum((coarse(decay(T, *p)) - Y) ** 2))
    result = sbgd.global_minimize(fun, X0) if name == "search" else CALLS[name](fun)
    assert result.success
    np.testing.assert_allclose(result.x, optimize.curve_fit(decay, T, Y)[0], rtol=1e-3)


# Errors, and the clock


def fragile(x):
    if x[0] < 0.2 or x[1] > 1.5:
        raise ArithmeticError("diverged")
    return x - 1


@each_call
def test_errors_can_be_skipped_with_one_warning(name):
    fun = sbgd.from_numpy(lambda x: np.sum(fragile(x + 0.3) ** 2), on_error="skip")
    with pytest.warns(RuntimeWarning, match=r"\+inf.*ArithmeticError: diverged") as caught:
        result = jax.block_until_ready(CALLS[name](fun))
    assert len(caught) == 1 and result.success and np.allclose(result.x, 0.7, atol=1e-3)


def test_residuals_and_constraints_that_raise_at_the_guess_are_skipped():
    fun = sbgd.from_numpy(fragile, on_error="skip")
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert np.allclose(sbgd.least_squares(fun, X0).x, 1)
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = sbgd.global_minimize(bowl, X0, args=(0.5,), constraints={"type": "eq", "fun": fun})
    assert np.allclose(result.x, 1)


@pytest.mark.filterwarnings("ignore:.*count as .inf")
@pytest.mark.parametrize("name", EAGER)
def test_skipping_hides_no_fault(name):
    with pytest.raises(NameError, match="typo"):
        CALLS[name](sbgd.from_numpy(lambda x: eval("typo"), on_error="skip"))
    with pytest.raises(ValueError, match="a scalar"):
        CALLS[name](sbgd.from_numpy(lambda x: x, on_error="skip"))
    with pytest.raises(ValueError, match="on_error"):
        sbgd.from_numpy(np.sum, on_error="ignore")


class Slow:
    """A function that takes a second of a clock of its own, and can be interrupted at one call."""

    def __init__(self, fun, interrupt_at=None):
        self.fun, self.interrupt_at, self.values = fun, interrupt_at, []

    def clock(self):
        return 1.0 + len(self.values)

    def __call__(self, x):
        self.values.append(self.fun(x))
        if len(self.values) == self.interrupt_at:
            raise KeyboardInterrupt
        return self.values[-1]


def as_objective(slow, **options):
    return sbgd.global_minimize(sbgd.from_numpy(slow), np.zeros(10), **options)


def as_residuals(slow, **options):
    return sbgd.least_squares(sbgd.from_numpy(slow), np.zeros(10), **options)


def as_constraint(slow, **options):
    rule = {"type": "ineq", "fun": sbgd.from_numpy(slow)}
    return sbgd.global_minimize(bowl, np.zeros(10), constraints=rule, **options)


def inside_jax(slow, **options):
    return sbgd.global_minimize(lambda x: 2 * sbgd.from_numpy(slow)(x), np.zeros(10), **options)


def numpy_bowl(x):
    return np.sum((x - 1) ** 2)


USES = [as_objective, as_residuals, as_constraint, inside_jax]


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("seconds", [4, 17, 100])
def test_the_deadline_holds_to_a_call_or_two(use, seconds, monkeypatch):
    monkeypatch.setattr(time, "perf_counter", (slow := Slow(numpy_bowl)).clock)
    result = use(slow, max_seconds=seconds)
    assert len(slow.values) <= seconds + 3 and np.isfinite(result.fun)
    assert use is not as_objective or result.nfev == len(slow.values)


def as_swarm(slow):
    return sbgd.minimize(sbgd.from_numpy(slow), np.zeros(10))


@pytest.mark.parametrize("use", [*USES, slow_if(True, as_swarm)])
def test_ctrl_c_holds_to_a_call_or_two(use, monkeypatch):
    slow = Slow(numpy_bowl, interrupt_at=45)
    if use is not as_swarm:
        monkeypatch.setattr(time, "perf_counter", slow.clock)
    with pytest.raises(sbgd.Interrupted) as caught:
        use(slow)
    assert len(slow.values) <= 47 and caught.value.result.status == Status.STOPPED
    assert use is not as_objective or caught.value.result.fun <= numpy_bowl(np.zeros(10))
