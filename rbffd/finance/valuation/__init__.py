"""How an option breaks into claims that one solve each can value, and how their values add up again."""
