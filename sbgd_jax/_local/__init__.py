"""Local solvers and the test of a minimum. They know nothing of the search or the swarms.

Points are [..., d], with any batch axes first. The code runs on NumPy's arrays as on JAX's, so that
an eager call has only the user's functions to compile.
"""
