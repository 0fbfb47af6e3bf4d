"""From a user's function, pytrees and bounds to flat arrays."""
