"""The swarm inside the interfaces of optax and SciPy, and NumPy code inside the swarm."""
