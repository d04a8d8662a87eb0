"""What changes between firings: bounds on rates over time, continuous variables and tables."""
