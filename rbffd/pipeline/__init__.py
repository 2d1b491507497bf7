"""One solve: a method is resolved to parts, nodes are placed, rows are assembled, and time is stepped."""
