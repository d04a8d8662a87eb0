"""Fits the parameters of a model to data. `problem.py` says what is fitted, and `fitting.py` how."""
