"""Reads the `.net` files that BioNetGen generates."""
