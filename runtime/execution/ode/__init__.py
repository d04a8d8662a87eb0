"""Solves the rate equations of a kernel with SciPy: the one place where a library does the stepping."""
