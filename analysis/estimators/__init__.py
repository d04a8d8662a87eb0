"""Probabilities, means and sensitivities, with their standard errors."""
