"""Expressions, with the closed tables of their operations and distributions."""
