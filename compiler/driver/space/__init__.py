"""The molecules of a spatial model: in voxels, on patches of membrane, and as they are placed."""
