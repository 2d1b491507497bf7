"""Five papers' tables and figures, with their recipes and baselines."""
