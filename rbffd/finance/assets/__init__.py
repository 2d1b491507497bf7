"""The solvers for several lognormal assets, whose generator is a sum of operators along single axes."""
