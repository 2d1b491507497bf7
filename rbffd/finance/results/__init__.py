"""The `Result` of a price, and the sensitivities that it can hold."""
