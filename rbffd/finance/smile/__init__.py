"""From a grid of implied volatilities to the local volatility that returns them."""
