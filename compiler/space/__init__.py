"""Space: voxels from a lattice or a mesh, and their place in a plan."""
