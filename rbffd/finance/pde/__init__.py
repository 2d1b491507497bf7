"""What is solved: the pricing equation with its terminal values, far field and events, as a `Problem`."""
