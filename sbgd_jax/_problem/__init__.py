"""From a user's functions to one `Problem`, which gives values and derivatives at points."""
