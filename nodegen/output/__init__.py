"""Nodes as measures of quality, as pictures and as files."""
