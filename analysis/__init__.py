"""What is computed from many runs, or in place of them: estimates, distributions, comparisons and timings."""
