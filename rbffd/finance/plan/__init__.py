"""Models and contracts lowered to plain arrays, which compiled code prices without asking them anything more."""
