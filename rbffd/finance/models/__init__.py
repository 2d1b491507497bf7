"""The built-in models. Each uses the interface that a plug-in uses."""
