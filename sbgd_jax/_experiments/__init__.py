"""Sweeps, summaries and studies."""
