"""Market data: term structures and dividends."""

# The first release's pickles look for these here.
from rbffd.finance.market.curves import Curve  # noqa: F401
from rbffd.finance.market.dividends import Dividend  # noqa: F401
