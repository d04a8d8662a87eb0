"""The back ends of an expression: its value as instructions, its interval bounds and its derivatives."""
