"""Streams runs to files, pictures and reports while they are simulated, in constant memory."""
