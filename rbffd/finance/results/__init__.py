"""The `Result` of a price, and the reading of values, Greeks and exercise regions from the pipeline's solves."""
