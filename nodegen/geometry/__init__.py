"""Domains and node sets: where things are, and what lies beside what."""
