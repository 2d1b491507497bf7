"""The `rbffd` command."""
