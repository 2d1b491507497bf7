"""Domains, node sets, and the triangulations between nodes."""
