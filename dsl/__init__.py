"""The language: expressions, the immutable `Model`, and its readers and writers."""
