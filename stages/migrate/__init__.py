"""Range cell migration correction."""
