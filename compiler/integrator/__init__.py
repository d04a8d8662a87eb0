"""A stiff ODE solver in generated code, with dense output and the location of discontinuities."""
