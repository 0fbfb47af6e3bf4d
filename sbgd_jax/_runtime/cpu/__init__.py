"""What makes XLA's code fast on a CPU. None of it changes a result beyond rounding."""
