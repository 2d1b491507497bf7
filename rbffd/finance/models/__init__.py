"""The models: the base class, and the built-in ones, which use the same interface as a user's own."""
