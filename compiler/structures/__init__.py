"""Data structures in generated code, for methods to share."""
