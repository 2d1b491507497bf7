"""How the state moves: the base class, and the built-in models. Each uses the interface that a plug-in uses."""
