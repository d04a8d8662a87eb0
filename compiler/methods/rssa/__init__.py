"""The rejection-based SSA (RSSA), and its searches for a candidate reaction."""
