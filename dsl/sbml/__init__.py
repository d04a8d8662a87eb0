"""Reads and writes SBML. The entry points are in `reader` and `writer`."""
