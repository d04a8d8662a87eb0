"""Methods that fire many reactions in one step."""
