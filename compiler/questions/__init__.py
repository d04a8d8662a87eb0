"""Kernels for the estimators. Each is an ordinary kernel of a model that has been rewritten for the question."""
