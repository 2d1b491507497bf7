"""Reading and writing job files and books."""
