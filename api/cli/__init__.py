"""The `rxn` and `rxnc` commands."""
