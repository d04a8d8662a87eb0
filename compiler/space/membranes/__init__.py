"""Membranes: the surfaces of regions, cut into patches that are further cells of the voxel graph."""
