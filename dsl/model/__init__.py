"""The immutable `Model`, its expressions, and the checks that every model must pass. It knows no file format."""
