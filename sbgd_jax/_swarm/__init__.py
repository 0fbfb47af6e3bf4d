"""The swarm algorithms. `methods/` says what an iteration computes, and `engine/` how it is run.

A trial is one run of one swarm, and B trials advance together. An agent's fields are [N, B, ...]
for N agents, and a trial's own are [B]. The trials come last so that a CPU vectorises across them.
Settings are [1, B], or [1, 1] if shared. Users see [B, N, ...], and `state.flip` converts.
"""
