"""The algorithm, a file a step. Arrays are [B, N, ...]: B trials of N agents."""
