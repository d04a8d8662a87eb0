"""The readers of the statements that describe one part of a model."""
