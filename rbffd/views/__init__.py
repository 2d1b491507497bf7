"""Drawing a solution, and saving it to a file."""
