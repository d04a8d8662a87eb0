"""Kernels for the estimators. Each is an ordinary kernel of a rewritten model."""
