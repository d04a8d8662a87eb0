"""The exact methods, one to a file, and the pieces they share."""
