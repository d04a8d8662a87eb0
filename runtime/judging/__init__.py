"""Judges methods: by their speed, against one another, and against the master equation."""
