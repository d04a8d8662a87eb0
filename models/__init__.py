"""Example models, as `.rxn` files beside this one."""
