"""Bodies among populations of molecules (Jeschke, 2010, chapter 7)."""
