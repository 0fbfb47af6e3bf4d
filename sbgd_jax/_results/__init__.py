"""The types that users get back, and how they print."""
