"""How often the error estimates hold, on random problems with independent answers."""
