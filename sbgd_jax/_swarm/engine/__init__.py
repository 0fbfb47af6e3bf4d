"""Where and when the algorithm runs, and never what it computes.

A *batch* is the trials in memory, and a *block* those of them that advance together. A *tile* is
the agents that are evaluated together, and a *ladder* the step sizes (*rungs*) that each tries at
once. `trials.py` is the entry. It reaches the objective by a `SerialEngine`, a `PackedEngine` or a
`DenseEngine`.
"""
