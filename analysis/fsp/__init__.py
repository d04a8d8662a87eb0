"""Solves the chemical master equation by finite state projection (FSP)."""
