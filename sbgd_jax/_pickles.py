"""Public types are pickled as `sbgd_jax.Name`. Release 0.1.0 wrote private paths, which stay."""

import sys
from types import ModuleType

_OLD_PATHS = {
    "_engine.problem": "History",
    "_engine.schedule": "Schedule",
    "_front": "",
    "_front.doors": "minimize monte_carlo run run_trials uniform_starts",
    "_front.global_door": "global_minimize",
    "_front.optax_adapter": "OptaxState as_optax",
    "_front.result": "GlobalResult Progress Result StepInfo",
    "_front.scipy_adapter": "scipy_method",
    "_front.statistics": "Estimate Summary summarize wilson_interval",
    "_front.stepping": "init step",
    "_front.studies": "AgentsNeeded agents_needed correct_mean sweep",
    "_swarm.methods": "BacktrackingGD Multistart SBGD",
    "_swarm.state": "Swarm",
    "_swarm.status": "Status",
}


def publish(package: ModuleType) -> None:
    """Give the package's public names their public path, and keep the old ones loading."""
    for name in package.__all__:
        if callable(value := getattr(package, name)):
            value.__module__ = package.__name__
    for path, names in _OLD_PATHS.items():
        path = f"{package.__name__}.{path}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({name: getattr(package, name) for name in names.split()})
