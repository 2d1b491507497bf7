"""Error estimates, budgets and refinement to a tolerance. Nothing here knows what an option is."""
