"""The `.rxn` language: reads text into a `Model`, and prints a `Model` as text."""
