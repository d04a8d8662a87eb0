"""MathML, the language of SBML's formulas."""
