"""The public optimizers and their results. They check, solve and wrap."""
