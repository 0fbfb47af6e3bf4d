"""The global search: which points to descend from, and when to stop. docs/method.md explains it.

It knows a local solver only by the interface of `_local.solver`. Points are [..., d]. All but
`compiled.py` runs on NumPy's arrays as on JAX's.
"""
