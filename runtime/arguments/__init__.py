"""From the arguments of a call to the values that its runs start with."""
