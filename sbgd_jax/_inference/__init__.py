"""What follows from a solution: its derivatives, and a fit's errors and intervals."""
