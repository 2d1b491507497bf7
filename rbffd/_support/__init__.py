"""Machinery with no mathematics of its own: argument checks, vector lanes, parallel runs, tables and timing."""
