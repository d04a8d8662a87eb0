"""Reads and writes SBML, through libsbml."""
