"""Reads and writes SBML. `reader` and `writer` are the ways in."""
