"""Quasi-Newton descent, in NumPy or JAX: for the search, the statuses and the derivatives."""
