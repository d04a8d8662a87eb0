"""What must hold for a model, whichever reader or program made it."""
