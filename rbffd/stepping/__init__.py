"""Time steppers and obstacle treatments, written once for every discretization."""
