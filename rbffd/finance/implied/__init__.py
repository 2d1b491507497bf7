"""Implied volatility, by a search that prices by the PDE and interpolates between its prices."""
