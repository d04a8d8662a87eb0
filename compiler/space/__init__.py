"""Builds the voxel graph of the reaction-diffusion master equation (RDME) from a lattice or a mesh."""
