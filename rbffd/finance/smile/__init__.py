"""The fit of a local volatility that reproduces a grid of implied volatilities."""
