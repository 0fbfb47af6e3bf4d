"""Blocks, tiles and devices: where and when the algorithm runs, never what it computes."""
