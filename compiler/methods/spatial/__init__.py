"""Methods for reaction and diffusion in voxels."""
