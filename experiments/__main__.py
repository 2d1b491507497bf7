"""Run every experiment."""

import importlib

from experiments import NAMES
from experiments.output import Output

if __name__ == "__main__":
    output = Output.from_arguments()
    for name in NAMES:
        importlib.import_module(f"experiments.{name}").main(output)
