"""The algorithm of docs/algorithm.md in plain NumPy, one agent at a time."""

import itertools

import numpy as np

import sbgd_jax as sbgd


def rastrigin(x):
    return np.mean(x**2 - 10 * np.cos(2 * np.pi * x) + 10)


def rastrigin_gradient(x):
    return (2 * x + 20 * np.pi * np.sin(2 * np.pi * x)) / len(x)


def _exchange(method, live, heights, masses):
    leader = min(live, key=lambda i: (heights[i], i))
    low, high = heights[leader], max(heights[i] for i in live)
    survivors = []
    for i in live:
        if i != leader:
            before = masses[i]
            eta = (heights[i] - low) / (high - low) if high > low else 0.0
            masses[i] -= eta**method.p * before
            tested = {"deferred": before, "immediate": masses[i], "none": np.inf}
            dies = tested[method.elimination] < method.tol_mass / len(live)
            masses[i] *= not dies
            masses[leader] += before - masses[i]
            if dies:
                continue
        survivors.append(i)
    return survivors


def _merge(method, live, x, heights, masses):
    def target(i):
        near = [j for j in live if j == i or np.linalg.norm(x[i] - x[j]) < method.tol_merge]
        return min(near, key=lambda j: (heights[j], j))

    points = {i: target(i) for i in live}
    for i in live:
        root = i
        while points[root] != root:
            root = points[root]
        if root != i:
            masses[root], masses[i] = masses[root] + masses[i], 0.0
    return [i for i in live if points[i] == i]


def _backtrack(method, fun, x, height, gradient, weight):
    for k in itertools.count():
        step = method.initial_step * method.shrink**k
        value = fun(x - step * gradient)
        if value <= height - method.descent * weight * step * (gradient @ gradient):
            return x - step * gradient, value, k + 1


def sgd(rate):
    return lambda gradient, memory, count: (-rate * gradient, memory)


def adam(rate):
    def update(gradient, memory, count):
        first, second = 0.9 * memory[0] + 0.1 * gradient, 0.999 * memory[1] + 0.001 * gradient**2
        scale = np.sqrt(second / (1 - 0.999**count)) + 1e-8
        return -rate * first / (1 - 0.9**count) / scale, (first, second)

    return update


def run(fun, grad, positions, method, update=None, max_steps=1000):
    """The best position, and (nit, nfev, njev). `update` stands in for an optax optimizer."""
    x, n = np.array(positions), len(positions)
    heights, masses, live = [fun(point) for point in x], np.full(n, 1 / n), list(range(n))
    memory, swarm = [(0, 0)] * n, isinstance(method, sbgd.SBGD)
    nit, nfev, njev = 0, n, 0

    def best():
        return x[min(live, key=lambda i: (heights[i], i))].copy()

    while nit < max_steps:
        nit += 1
        old_best, old_x = best(), x.copy()
        if swarm:
            live = _exchange(method, live, heights, masses)
        for i in live:
            if update:
                move, memory[i] = update(grad(x[i]), memory[i], nit)
                x[i], heights[i], tries = x[i] + move, fun(x[i] + move), 1
            else:
                weight = (masses[i] / masses.max()) ** method.q if swarm else 1.0
                x[i], heights[i], tries = _backtrack(
                    method, fun, x[i], heights[i], grad(x[i]), weight
                )
            nfev, njev = nfev + tries, njev + 1
        moves = [np.linalg.norm(x[i] - old_x[i]) for i in live]
        if swarm:
            live = _merge(method, live, x, heights, masses)
        moved = np.linalg.norm(best() - old_best) if method.stop == "leader" else max(moves)
        if moved < method.tol_residual:
            break
    return best(), (nit, nfev, njev)
