"""What becomes of a fit: the `Fit`, its table and warnings, its predictions, its picture and its file."""
