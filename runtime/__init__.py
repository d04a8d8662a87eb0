"""Loads compiled models, runs them on threads or a cluster, and turns their output into results."""
