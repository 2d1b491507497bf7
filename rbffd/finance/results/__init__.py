"""What is read from a solve: values, Greeks and the exercise boundary."""
