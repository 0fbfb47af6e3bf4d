"""The public functions, with their signatures and docstrings, and the adapters."""
