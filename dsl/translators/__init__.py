"""Formats that another package translates into one that rxn reads."""
