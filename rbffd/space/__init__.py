"""Discretizations in space: each turns the terms of an operator into a matrix on nodal values."""
