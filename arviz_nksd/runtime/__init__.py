"""What every layer needs and no statistician reads: errors, limits, threads, JIT and progress."""
