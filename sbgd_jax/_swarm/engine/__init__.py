"""Blocks, tiles and devices: where and when the algorithm runs, and never what it computes."""
