"""What is paid, and when: options, and the payoffs, rights of exercise and barriers that they are made of."""

# The first release's pickles look for these here.
from rbffd.finance.contracts.option import Barrier, Option  # noqa: F401
