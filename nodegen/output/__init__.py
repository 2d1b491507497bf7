"""Measures of the quality of nodes, pictures of them, and files."""
