"""The search behind `global_minimize`.

Batches of points are [d, n], so that a CPU vectorises across them. All but `evaluation`,
`compiled` and `host` is written once for both NumPy and JAX: see `_descent.backend`.
"""
