"""The plans of space, membranes and bodies."""
