"""The likelihood of the data: estimated by a particle filter, or exact from the master equation."""
