"""Runs kernels: the starting values, the workers, and the scheduler that shares runs among threads or a cluster."""
