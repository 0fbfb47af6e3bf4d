"""The algorithm, a file a step.

Arrays are [N, B, ...]: N agents in each of B trials. With the trials innermost, a CPU vectorises
across them. Settings are [1, B], or [1, 1] where all trials share them.
"""
