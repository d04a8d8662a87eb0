"""Loads compiled models, runs them on threads, and turns their output into results."""
