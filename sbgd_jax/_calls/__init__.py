"""The way from an entry point's arguments to a solver, and from its end to a result."""
