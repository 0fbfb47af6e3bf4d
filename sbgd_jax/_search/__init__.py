"""The search behind `global_minimize`. It works on flat points, in units of the spread."""
