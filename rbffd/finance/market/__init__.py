"""Market data: term structures and dividends."""
