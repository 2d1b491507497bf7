"""Warnings about what may have been misread. Each function yields their sentences; docs/books.md has the rules."""
