"""Turns batches of samples into datasets, summaries and sweeps."""
