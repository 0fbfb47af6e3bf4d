"""Checks for what JAX would silently get wrong about a user's function."""
