"""A solution in a picture or a file."""
