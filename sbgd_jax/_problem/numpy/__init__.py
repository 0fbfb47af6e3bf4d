"""Functions in NumPy or plain Python: calling them, reading their answers, and checking them."""
