"""The time that methods take: beside CBXPy, beside a hand-written loop, and to a right answer."""

import argparse
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import Bounds

import sbgd_jax as sbgd
from benchmarks import tasks
from benchmarks.sbqn import share
from benchmarks.timing import alone, fastest, machine, print_head, print_row, timed, worker

_TRIALS, _AGENTS, _STEPS, _REACH, _SHIFT, _RADIUS = 1000, 50, 300, 3.0, 1.0, 0.25
_CBO = sbgd.CBO(alpha=30.0, drift=1.0, sigma=2.5, dt=0.1, tol_residual=0)
_INSTANCES, _BUDGETS = 100, (250, 1000, 4000, 16_000)
_GOOD_SHARE = 0.95  # Of the instances. A solver that solves so many has the right answer.


def _rastrigin(xp: Any, z: Any) -> Any:
    return xp.mean(z**2 - 10 * xp.cos(2 * xp.pi * z) + 10, axis=-1)


def _ackley(xp: Any, z: Any) -> Any:
    funnel = xp.exp(-0.2 * xp.sqrt(xp.mean(z**2, axis=-1)))
    return 20 + xp.e - 20 * funnel - xp.exp(xp.mean(xp.cos(2 * xp.pi * z), axis=-1))


def _quartic(xp: Any, z: Any) -> Any:
    """Each coordinate has a second, higher well."""
    return xp.sum(z**2 * ((z + 2) ** 2 + 0.1), axis=-1)


_FUNCTIONS = {"Rastrigin": (_rastrigin, 4), "Ackley": (_ackley, 16), "wells": (_quartic, 6)}


def _setup(name: str) -> tuple[Callable[[jax.Array], jax.Array], np.ndarray]:
    formula, dim = _FUNCTIONS[name]
    starts = np.random.default_rng(0).uniform(-_REACH, _REACH, (_TRIALS, _AGENTS, dim))
    return lambda x: formula(jnp, x - _SHIFT), starts


def _by_engine(fun: Any, method: sbgd.Method, starts: jax.Array) -> jax.Array:
    return sbgd.run_trials(fun, starts, key=0, method=method, max_evals=_AGENTS * (1 + _STEPS)).x


def _by_hand(fun: Any, method: sbgd.Method, starts: jax.Array) -> jax.Array:
    """The same method in a `scan` under `vmap`. It keeps the best point, and nothing else."""

    def told(x: jax.Array, best: jax.Array, least: jax.Array, region: Any, nit: Any) -> sbgd.Agents:
        if method.uses_gradients:
            heights, gradients = jax.vmap(jax.value_and_grad(fun))(x)
        else:
            heights, gradients = jax.vmap(fun)(x), None
        best = jnp.where(heights.min() < least, x[heights.argmin()], best)
        bounds = np.full(len(best), -np.inf), np.full(len(best), np.inf)
        return sbgd.Agents(
            x, heights, gradients, best, jnp.minimum(heights.min(), least), region, bounds, nit
        )

    def trial(x: jax.Array, key: jax.Array) -> jax.Array:
        first = told(x, x[0], jnp.asarray(jnp.inf), (x.min(0), x.max(0)), 0)

        def step(carry: Any, key: jax.Array) -> Any:
            agents, state = carry
            # Known bounds let a method leave out its work for them, as in the engine.
            x, state = method.update(dataclasses.replace(agents, bounds=first.bounds), state, key)
            ends = agents.best_position, agents.best_height
            return (told(x, *ends, first.region, agents.nit + 1), state), None

        keys = jax.random.split(key, 1 + _STEPS)
        (last, _), _ = jax.lax.scan(step, (first, method.init(first, keys[0])), keys[1:])
        return last.best_position

    return jax.vmap(trial)(starts, jax.random.split(jax.random.key(0), len(starts)))


def _rate(ends: Any) -> str:
    return share(np.all(abs(np.asarray(ends) - _SHIFT) <= _RADIUS, axis=1))


def _beside_cbx(name: str) -> list[Any]:
    from cbx.dynamics import CBO

    (fun, starts), formula = _setup(name), _FUNCTIONS[name][0]

    def theirs() -> np.ndarray:
        settings = {"alpha": _CBO.alpha, "lamda": _CBO.drift, "sigma": _CBO.sigma, "dt": _CBO.dt}
        options = {"f_dim": "3D", "noise": _CBO.noise, "max_it": _STEPS, "verbosity": 0, "seed": 0}
        dynamic = CBO(lambda x: formula(np, x - _SHIFT), x=starts.copy(), **settings, **options)
        return dynamic.optimize(sched=None)

    ours = partial(jax.jit(partial(_by_engine, fun, _CBO)), jnp.asarray(starts))
    (first, ends), (seconds, their_ends) = timed(ours), timed(theirs)
    best = fastest({"ours": ours, "theirs": theirs}, 2)
    seconds = min(seconds, best["theirs"])
    times = best["ours"], first, seconds, seconds / best["ours"]
    return [name, starts.shape[2], _rate(ends), _rate(their_ends), *times]


def consensus() -> None:
    columns = "d", "success", "CBXPy's", "seconds", "with compiling", "CBXPy's", "times as fast"
    print_head(f"CBO: {_TRIALS:,} trials, {_AGENTS} agents, {_STEPS} steps", "function", *columns)
    for name in _FUNCTIONS:
        print_row(*alone(_beside_cbx, name))


def _beside_a_scan(name: str, method: sbgd.Method, count: int) -> list[Any]:
    fun, starts = _setup(name)
    ways = {
        way: partial(jax.jit(partial(way, fun, method)), jnp.asarray(starts[:count]))
        for way in (_by_engine, _by_hand)
    }
    ours, theirs = fastest(ways, 4).values()
    return [type(method).__name__, name, count, ours, theirs, ours / theirs]


def engine() -> None:
    print_head(
        "The engine, beside a scan", "method", "function", "trials", "seconds", "by hand", "ratio"
    )
    for method, count in [(_CBO, _TRIALS), (sbgd.SwarmAnnealing(), 300), (sbgd.SBQN(), 100)]:
        for name in ("Rastrigin", "wells"):
            print_row(*alone(_beside_a_scan, name, method, count))


# Solvers of one instance: each gives the least value that it finds with about so many evaluations.


def _sbqn(task: tasks.Task, budget: int, key: jax.Array, instance: Any) -> jax.Array:
    options = {"key": key, "args": (instance,), "bounds": Bounds(task.low, task.high)}
    return sbgd.minimize(task.fun, task.middle, method=sbgd.SBQN(), max_evals=budget, **options).fun


def _in_box(task: tasks.Task, instance: Any) -> Callable[[jax.Array], jax.Array]:
    """The peers know no bounds, so they get the function of angles whose sines span the box."""
    return lambda z: task.fun(task.middle + (task.high - task.low) / 2 * jnp.sin(z), instance)


def _angles(task: tasks.Task, key: jax.Array, count: int) -> jax.Array:
    return jnp.arcsin(jax.random.uniform(key, (count, len(task.low)), minval=-1, maxval=1))


def _bfgs(steps: int, task: tasks.Task, budget: int, key: jax.Array, instance: Any) -> jax.Array:
    import optimistix

    fun, solver = _in_box(task, instance), optimistix.BFGS(1e-10, 1e-10)

    def descend(z: jax.Array) -> jax.Array:
        found = optimistix.minimise(lambda z, _: fun(z), solver, z, max_steps=steps, throw=False)
        return fun(found.value)

    return jnp.nanmin(jax.vmap(descend)(_angles(task, key, max(budget // steps, 1))))


def _adam(rate: float, task: tasks.Task, budget: int, key: jax.Array, instance: Any) -> jax.Array:
    fun, steps = _in_box(task, instance), 250
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def descend(z: jax.Array) -> jax.Array:
        def step(_: int, carry: Any) -> Any:
            move, state = optimizer.update(jax.grad(fun)(carry[0]), carry[1])
            return carry[0] + move, state

        return fun(jax.lax.fori_loop(0, steps, step, (z, optimizer.init(z)))[0])

    return jnp.nanmin(jax.vmap(descend)(_angles(task, key, max(budget // steps, 1))))


def _cma_es(
    population: int, task: tasks.Task, budget: int, key: jax.Array, instance: Any
) -> jax.Array:
    from evosax.algorithms import CMA_ES

    fun, strategy = _in_box(task, instance), CMA_ES(population, np.zeros(len(task.low)))
    params = strategy.default_params.replace(std_init=jnp.asarray(0.5))

    def generation(state: Any, key: jax.Array) -> Any:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(fun)(points), state, params)[0], None

    first = strategy.init(key, jnp.zeros(len(task.low)), params)
    last, _ = jax.lax.scan(generation, first, jax.random.split(key, budget // population))
    return last.best_fitness


_SOLVERS: dict[str, list[Callable[..., jax.Array]]] = {
    "SBQN": [_sbqn],
    "BFGS restarts": [partial(_bfgs, steps) for steps in (60, 250)],
    "Adam restarts": [partial(_adam, rate) for rate in (0.03, 0.3)],
    "CMA-ES": [partial(_cma_es, population) for population in (16, 64)],
}


def _attempt(name: str, label: str, variant: int, budget: int) -> tuple[np.ndarray, float, float]:
    """Which instances are solved, the seconds of a first call, and those of a warm one."""
    task = tasks.TASKS[name]()
    keys, draws = (jax.random.split(jax.random.key(seed), _INSTANCES) for seed in (11, 12))
    instances = jax.block_until_ready(jax.jit(jax.vmap(task.draw))(draws))
    run = partial(
        jax.jit(jax.vmap(partial(_SOLVERS[label][variant], task, budget))), keys, instances
    )
    first, values = timed(run)
    return np.asarray(values <= task.least + task.tolerance(task.least)), first, timed(run)[0]


def answers() -> None:
    """Each solver gets the least budget that solves nearly all instances, and its best setting."""
    columns = "solver", "evaluations", "solved", "seconds with compiling", "warm"
    print_head(
        f"Time to solve {_GOOD_SHARE:.0%} of {_INSTANCES} instances, one core", "task", *columns
    )
    for name in ("arm", "rastrigin", "ackley"):
        for label, variants in _SOLVERS.items():
            with worker() as call:
                for budget in _BUDGETS:
                    runs = [call(_attempt, name, label, n, budget) for n in range(len(variants))]
                    shares = [solved.mean() for solved, *_ in runs]
                    if max(shares) >= _GOOD_SHARE:
                        break
            # The times come from a fresh process, in which nothing has been traced before.
            solved, *seconds = alone(_attempt, name, label, int(np.argmax(shares)), budget)
            print_row(name, label, budget, share(solved), *seconds)


PARTS = {"consensus": consensus, "engine": engine, "answers": answers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().parts
    print(alone(machine))
    for part in parts:
        PARTS[part]()


if __name__ == "__main__":
    main()
