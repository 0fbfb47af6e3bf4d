"""The serial schedule and the polynomials change the speed, and nothing but the rounding."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from sbgd_jax._calls import swarm_job
from sbgd_jax._runtime.cpu import one_kernel, polynomials
from sbgd_jax._swarm.engine import neighbours
from tests.common import KEY, ROOT, same_ends, starts

RANDOM = np.random.default_rng(0)
needs_long_double = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="needs a type finer than float64"
)


def of_all_sizes(dtype, count=200_000):
    info = np.finfo(dtype)
    sizes = np.exp(RANDOM.uniform(np.log(info.tiny) + 1, np.log(info.max) - 1e-3, count))
    quarters = np.pi / 2 * RANDOM.integers(1, 1000, count) + RANDOM.normal(0, 1e-3, count)
    moderate = np.exp(RANDOM.uniform(-3, 40, count)), RANDOM.uniform(0, 7, 5 * count)
    x = np.concatenate([sizes, quarters, *moderate, [info.max, info.tiny]]).astype(dtype)
    return np.concatenate([x, -x])


def assert_accurate(name, x):
    exact = getattr(np, name)
    wide, grain = x.astype(np.longdouble), abs(x - np.nextafter(x, 0)).astype(np.longdouble)
    true, ours = exact(wide), np.asarray(jax.jit(getattr(polynomials, name))(x))
    slope = {"sin": np.cos, "cos": np.sin, "exp": np.exp, "log": np.reciprocal}[name](wide)
    shifted = grain * (abs(slope) + grain / 2 * (name in ("sin", "cos")))
    allowed = 2 * np.spacing(abs(true).astype(x.dtype)) + shifted
    assert np.max(abs(ours - true) / allowed) <= 1
    return ours


@needs_long_double
@pytest.mark.numerical
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_accurate_and_bounded(name, dtype):
    assert np.max(abs(assert_accurate(name, of_all_sizes(dtype)))) <= 1
    quarters = np.pi / 2 * np.arange(-2, 3, dtype=dtype)  # Bounds often lie there, under a root.
    ours = jax.jit(getattr(polynomials, name))(quarters)
    np.testing.assert_array_equal(np.sign(ours), np.sign(getattr(np, name)(quarters)))


@needs_long_double
@pytest.mark.numerical
def test_exp_and_log_are_accurate():
    x = of_all_sizes("float64")
    assert_accurate("log", np.concatenate([x[x > 0], 1 + RANDOM.normal(0, 1e-3, 10_000)]))
    assert_accurate("exp", np.concatenate([x[abs(x) < 708], np.linspace(-708.39, 709.78, 99_999)]))


@pytest.mark.numerical
@pytest.mark.parametrize(
    ("name", "more"),
    [("sin", []), ("cos", []), ("exp", [709.79, 1e300, -709, -1e300]), ("log", [1, -1, -0.0])],
)
def test_special_values_are_those_of_jax(name, more):
    x = jnp.array([0, np.nan, -np.nan, np.inf, -np.inf, *more])
    np.testing.assert_array_equal(jax.jit(getattr(polynomials, name))(x), getattr(jnp, name)(x))


@jax.custom_jvp
def wave_with_its_own_slope(x):
    return jnp.sin(x)


wave_with_its_own_slope.defjvp(lambda x, dx: (jnp.sin(*x), jnp.cos(*x) * dx[0] / 2))


def nested(x):
    def step(total, frequency):
        return total + jax.lax.cond(frequency > 1, jnp.cos, jnp.sin, frequency * x[0]), None

    total, _ = jax.lax.scan(step, jax.jit(jnp.cos)(x[1]), jnp.arange(3.0))
    return total + jax.checkpoint(wave_with_its_own_slope)(x[1]) + jnp.sum(x**2) / 9


def test_nested_calls_and_loops_get_polynomials_unless_that_is_turned_off():
    def count(**fields):
        def run(x):
            return sbgd.run(nested, x, schedule=sbgd.Schedule(**fields)).x

        text = jax.jit(run).lower(starts(5, 2)).as_text()
        return len(re.findall(r"stablehlo\.(?:co)?sine", text)), "round_nearest_even" in text

    (n_plain, has_rounding), n_left = count(polynomials=False), count()[0]
    assert not has_rounding
    assert n_left <= 4 < n_plain  # Those of the one value that is reported.


def test_the_reported_value_is_the_users_own_and_custom_derivatives_hold():
    def fun(x):  # So far out, a polynomial keeps other digits than the library's function.
        return wave_with_its_own_slope(x[0]) + jnp.cos(1e17 + 0 * x[0])

    result = sbgd.run_trials(fun, jnp.zeros((2, 1, 1)), max_steps=1, history=True)
    np.testing.assert_allclose(result.x, -0.5)
    np.testing.assert_allclose(result.fun, np.sin(-0.5) + np.cos(1e17), rtol=1e-14)
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)


@pytest.mark.slow
def test_a_history_with_polynomials_never_rises():
    fun, method = sbgd.objectives.ackley(2), sbgd.SBGD(tol_residual=0, shrink=0.5)
    history = sbgd.run_trials(
        fun, starts(40, 2, 2), method=method, max_steps=60, history=True
    ).history
    assert np.all(np.diff(history.fun) <= 0)


@pytest.mark.parametrize(
    ("dim", "n_agents", "options"),
    [
        (2, 6, {"bounds": (-1, 2)}),
        pytest.param(12, 21, {"history": True}, marks=pytest.mark.slow),
        pytest.param(20, 75, {"bounds": (-2, 2.5)}, marks=pytest.mark.slow),
        pytest.param(70, 70, {"method": sbgd.SBGD(tol_merge=9)}, marks=pytest.mark.slow),
    ],
)
def test_serial_and_packed_take_the_same_steps(dim, n_agents, options):
    fun, positions = sbgd.objectives.ackley(dim, shift=1), starts(9, n_agents, dim)
    serial, packed = (
        sbgd.run_trials(fun, positions, max_steps=4, schedule=schedule, **options)
        for schedule in (sbgd.Schedule(), sbgd.Schedule(serial=False, polynomials=False))
    )
    for one, other in zip(jax.tree.leaves(serial), jax.tree.leaves(packed), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


@pytest.mark.parametrize(("dim", "n_agents"), [(1, 2), (2, 40), (5, 9), (30, 300)])
def test_no_pair_of_neighbours_is_missed(dim, n_agents):
    """Each pair is just within reach, in a random direction, and far from the origin."""
    centres, offsets = starts(n_agents // 2, 50, dim) + 1e4, starts(n_agents // 2, 50, dim, seed=1)
    offsets *= 0.999e-3 / np.linalg.norm(offsets, axis=2, keepdims=True)
    positions = np.concatenate([centres, centres + offsets])
    alive = np.ones(positions.shape[:2], bool)
    assert np.all(jax.jit(neighbours.may_merge)(positions, alive, np.full((1, 1), 1e-3)))


class Sorting(sbgd.Method):
    def update(self, agents, state, key):
        return jnp.sort(agents.positions, axis=0) / 2, state


@pytest.mark.slow
@pytest.mark.parametrize("method", [sbgd.SBQN(), sbgd.CBO(), sbgd.SwarmAnnealing(), Sorting()])
def test_many_small_swarms_in_lockstep_are_one_kernel_with_the_same_steps(method):
    def run(schedule, x):
        options = {"key": 0, "max_steps": 5, "verify": False, "bounds": (-3, 3)}
        return sbgd.run_trials(fun, x, method=method, schedule=schedule, **options).x

    fun, positions = sbgd.objectives.ackley(3), starts(512, 8, 3)
    usual = jax.jit(partial(run, None)).lower(positions)
    assert ("xla_cpu_small_call" in usual.as_text()) != isinstance(method, Sorting)
    blocks = run(sbgd.Schedule(serial=False), positions)
    np.testing.assert_allclose(usual.compile()(positions), blocks, atol=1e-8)


def all_that_is_plain(x):
    y = jnp.clip(x / 4, -0.9, 0.9)
    names = "arccos arcsin arcsinh arctan arctanh cbrt cosh exp2 expm1 log1p sinh square tan tanh"
    terms = [getattr(jnp, name)(y) for name in names.split()]
    terms += [jax.lax.erf(y), jax.lax.erfc(y), jax.nn.sigmoid(y), jax.lax.rsqrt(y + 2)]
    terms += [jnp.arccosh(y + 2), jnp.arctan2(y, 2), (y + 2) ** y, y % 2, jnp.sign(y) * abs(y)]
    terms += [jnp.floor(y), jnp.ceil(y), jnp.round(y), y[::-1], jnp.roll(y, 1), jnp.log(y + 2)]
    wide = jnp.exp(y[:, None] * jnp.linspace(0, 1, 1500)[None])
    loop = jax.lax.scan(lambda total, term: (total / 2 + term, None), 0.0, y)[0]
    return jnp.stack(terms).sum() + wide.mean() + wide.max() + loop + y.argmin().astype(y.dtype)


@pytest.mark.slow
@pytest.mark.numerical
def test_one_kernel_holds_every_plain_operation_and_results_do_not_need_it(monkeypatch):
    def solve():
        def run(key):
            sizes = {"n_trials": 4, "n_agents": 40, "max_steps": 3}
            return sbgd.monte_carlo(all_that_is_plain, jnp.full(3, -3.0), 3, key=key, **sizes).fun

        lowered = jax.jit(run).lower(KEY)
        return "xla_cpu_small_call" in lowered.as_text(), lowered.compile()(KEY)

    asked, values = solve()
    monkeypatch.setattr(one_kernel, "find", lambda name: lambda x, **_: x)
    sbgd._runtime.programs._place.cache_clear()
    still_asked, plain_values = solve()
    sbgd._runtime.programs._place.cache_clear()
    assert (asked, still_asked) == (True, False)
    np.testing.assert_allclose(values, plain_values, rtol=1e-9)


@pytest.mark.parametrize(
    ("fun", "serial"),
    [
        (sbgd.objectives.rastrigin(3), True),
        (lambda x: x @ jnp.ones((3, 3)) @ x, False),
        (lambda x: jnp.sort(x)[0] ** 2, False),
        (lambda x: jnp.sum(x[np.array([0, 0, 2])] ** 2), False),
    ],
    ids=["plain", "product", "sort", "gather"],
)
def test_the_schedule_follows_the_objective(fun, serial):
    text = jax.jit(lambda x: sbgd.run_trials(fun, x).x).lower(starts(4, 5, 3)).as_text()
    assert ("xla_cpu_small_call" in text) == serial
    assert bool(re.search(r"stablehlo\.(scatter|sort)", text)) != serial


def test_the_accelerators_schedule_has_no_sum_of_loose_order_and_no_coarse_product():
    def run(x):
        schedules = (sbgd.Schedule(backend="gpu", dense=dense) for dense in (True, False))
        return [sbgd.run_trials(sbgd.objectives.ackley(8), x, schedule=one) for one in schedules]

    def search(key):
        return sbgd.global_minimize(sbgd.objectives.ackley(8), jnp.zeros(8), key=key)

    programs = jax.make_jaxpr(run)(starts(4, 5, 8)), jax.make_jaxpr(search)(KEY)
    found = [equation for program in programs for equation in one_kernel.equations(program)]
    sums = [e.outvars[0].aval.dtype.kind for e in found if e.primitive.name == "scatter-add"]
    precisions = [e.params["precision"] for e in found if e.primitive.name == "dot_general"]
    assert set(sums) == {"i"}
    assert set(precisions) == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.slow
@pytest.mark.parametrize("most_turns", [1000, 10])
def test_a_brief_call_finishes_as_a_jitted_one_does(monkeypatch, most_turns):
    def solve(x0):
        return sbgd.minimize(sbgd.objectives.rosenbrock(4), x0, key=KEY, max_steps=1000)

    monkeypatch.setattr(swarm_job, "MOST_TURNS_ALONE", most_turns)
    eager, jitted = solve(jnp.zeros(4)), jax.jit(solve)(jnp.zeros(4))
    assert eager.success and jitted.success and same_ends(eager.x[None], jitted.x[None])
    np.testing.assert_allclose(eager.x, 1, atol=1e-7)


@pytest.mark.slow
def test_polynomials_and_long_reductions_in_a_users_shard_map():
    fun, positions = sbgd.objectives.ackley(2), starts(4, 40, 2)
    rows, mesh = jax.P("data"), jax.sharding.Mesh(jax.devices(), ("data",))

    def solve(positions):
        return sbgd.run_trials(fun, positions, max_steps=3).fun

    values = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=rows))(positions)
    referee = sbgd.run_trials(fun, positions, max_steps=3)
    np.testing.assert_allclose(values, referee.fun)


ALONE = """
import jax, jax.numpy as jnp, sbgd_jax as sbgd
def bowl(x, centre, unused):
    return jnp.sum((x - centre) ** 2) + 0 * unused
def fit(centre):
    state = sbgd.init(bowl, jnp.eye(2), args=(centre, 1))
    state = sbgd.step(bowl, state, args=(centre, 1))[0]
    return sbgd.run(bowl, state, args=(centre, 1)).x[0]
assert "xla_cpu_small_call" in jax.jit(fit).lower(1.0).as_text()
print(jax.grad(fit)(1.0), *jax.jit(jax.vmap(fit))(jnp.arange(2.0)))
"""


@pytest.mark.slow
def test_with_one_device_a_lone_swarm_is_one_kernel_under_any_transformation():
    done = subprocess.run(
        [sys.executable, "-c", ALONE], cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.array(done.stdout.split(), float), [1, 0, 1], atol=1e-3)
