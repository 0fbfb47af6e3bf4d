"""The objects that a release stores, and the runs that go on from them.

Recorded files depend on the functions and settings here: add to them, and change none.
"""

import dataclasses
import enum
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sbgd_jax as sbgd
from tests.released.surface import public

POSITIONS = {
    "a": np.array([[-1.5, 2.0], [0.3, -0.7], [2.2, 1.1], [-0.4, -2.6]]),
    "b": np.array([0.5, -1.2, 1.9, -2.3]),
}
X0 = {"a": np.array([-1.5, 2.0]), "b": np.array(0.5)}
METHOD = sbgd.SBGD(p=2, q=0.5, shrink=0.7, tol_residual=0, stop="swarm")


class OwnMethod(sbgd.Method):
    rate: float = 0.02

    def init(self, agents, key):
        return jnp.zeros_like(agents.positions)

    def update(self, agents, velocity, key):
        velocity = 0.5 * velocity - self.rate * agents.gradients
        return agents.positions + velocity, velocity


CHECKPOINTED = {
    "plain": METHOD,
    "with-memory": METHOD.replace(direction=optax.adam(0.1), respawn=True),
    "sbqn": sbgd.SBQN(shedding=0.01),
    "cbo": sbgd.CBO(sigma=2, noise="isotropic"),
    "annealing": sbgd.SwarmAnnealing(temperature=0.5, dt=0.01),
    "own": OwnMethod(rate=0.01),
}


def loss(x):
    return jnp.sum((x["a"] ** 2 - 1) ** 2 + x["a"] / 4) + (x["b"] - x["a"][0]) ** 2


def loss_with_aux(x):
    return loss(x), {"twice": 2 * x["b"]}


def residuals(x):
    t = np.linspace(0, 1, 6)
    return {"line": x["a"][0] * t + x["a"][1] - (2 * t + t**2)}


def line(x, slope, offset):
    return slope * np.asarray(x) + offset


# optax's own optimizers are closures, which cannot be pickled.
def descent_init(params):
    return ()


def descent_update(updates, state, params=None):
    return jax.tree.map(lambda gradient: -0.01 * gradient, updates), state


def start(method):
    return sbgd.init(loss, POSITIONS, method=method, key=jax.random.key(0))


def resume(swarm, method=METHOD):
    result = sbgd.run(loss, swarm, method=method, max_steps=3)
    return {name: getattr(result, name) for name in ("x", "fun", "nit", "nfev", "njev", "swarm")}


def _optimizer():
    return sbgd.as_optax(METHOD, key=jax.random.key(0), n_agents=4)


def update(state):
    return _optimizer().update(X0, state, X0, value_fn=loss)


def objects():
    key, seen, with_aux = jax.random.key(0), [], {"method": METHOD, "has_aux": True}
    result = sbgd.run(
        loss_with_aux, POSITIONS, max_steps=2, history=True, callback=seen.append, **with_aux
    )
    jax.effects_barrier()
    swarm, info = sbgd.step(loss_with_aux, result.swarm, **with_aux)
    ackley = sbgd.objectives.ackley(1, shift=1)
    needed = sbgd.agents_needed(ackley, -3, 3, 1.0, key=key, n_trials=6, max_agents=2)
    optimizer = optax.GradientTransformation(descent_init, descent_update)
    sizes = {"n_trials": 6, "n_agents": 3, "budget": 100, "minimizer": ackley.minimizer}
    points, box = POSITIONS["a"], (np.full(2, -3.0), np.full(2, 3.0))
    instances = [
        result,
        result.history,
        swarm,
        info,
        seen[-1],
        sbgd.global_minimize(loss_with_aux, X0, key=key, has_aux=True, max_evals=5000),
        sbgd.least_squares(residuals, X0, key=key, bounds=(-3, 1.5), max_evals=500),
        sbgd.curve_fit(line, np.arange(4.0), [0.1, 0.9, 2.2, 2.9]),
        sbgd.maximum_likelihood(loss, X0, bounds=(-3, 3), local=True, n_points=10),
        sbgd.compare(ackley, -3, 3, {"paper": METHOD}, key=key, **sizes),
        sbgd.run(loss, POSITIONS, method=METHOD, max_steps=2, history="best").history,
        sbgd.Agents(points, points[:, 0], -points, points[0], points[0, 0], box, box, np.int32(2)),
        *(CHECKPOINTED[name] for name in ("sbqn", "cbo", "annealing")),
        sbgd.Interrupted(None),
        needed,
        needed.tried[1],
        needed.tried[1].loss,
        update(_optimizer().init(X0))[1],
        sbgd.Schedule(block=2, tile=3, ladder=4, narrow=False, backend="cpu"),
        sbgd.Status.PATIENCE,
        METHOD,
        sbgd.BacktrackingGD(descent=0.3, shrink=0.5, stop="swarm"),
        sbgd.Multistart(optimizer, tol_residual=1e-3, step_scale=2),
    ]
    # Each objective refers to its own formula.
    makers = [
        f for name, f in public().items() if name.startswith("objectives.") and name.islower()
    ]
    return {type(thing).__name__: thing for thing in instances} | {
        "Method": CHECKPOINTED["own"],
        "Objective": {make.__name__: make(shift=0.5, offset=2) for make in makers},
        "functions": {name: thing for name, thing in public().items() if callable(thing)},
    }


def _name(thing):
    """The public name of this very object, which a stand-in for it would not have."""
    names = [name for name, value in public().items() if value is thing]
    return names[0] if names else f"other: {thing.__name__}"


def values(thing):
    """All that a user can read from an object, as JSON."""
    if inspect.isclass(thing) or (callable(thing) and not dataclasses.is_dataclass(thing)):
        return _name(thing)
    if isinstance(thing, enum.Enum):
        return {"type": _name(type(thing)), "name": thing.name, "value": thing.value}
    if isinstance(thing, jax.Array | np.ndarray | np.generic):
        # As text, which keeps NaN comparable and the file short.
        return f"{thing.dtype} {thing.tolist()}"
    if isinstance(thing, sbgd.CurveFit):
        return {"type": "CurveFit", "items": values(tuple(thing)), "result": values(thing.result)}
    if dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
        names = (
            thing._fields
            if isinstance(thing, tuple)
            else [f.name for f in dataclasses.fields(thing)]
        )
        if isinstance(thing, sbgd.objectives.Objective):
            names = [*names, "minimizer", "minimum"]
        fields = {name: values(getattr(thing, name)) for name in names if name[0] != "_"}
        return {"type": _name(type(thing)), **fields}
    if isinstance(thing, dict | tuple | list):
        items = thing.items() if isinstance(thing, dict) else enumerate(thing)
        return {str(name): values(item) for name, item in items}
    return repr(thing)


def leaves(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def numbers(tree):
    return {path: np.asarray(leaf, float).tolist() for path, leaf in leaves(tree).items()}


def heights(objectives):
    return {name: fun(jnp.full(fun.dim, 0.3)) for name, fun in objectives.items()}
