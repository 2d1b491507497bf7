"""The one way to run experiments."""

import argparse
from pathlib import Path

from experiments import BY_FOLDER, FOLDER_OF, experiment
from experiments.output import Output

if __name__ == "__main__":
    known = "; ".join(f"{folder}: {', '.join(names)}" for folder, names in BY_FOLDER.items())
    parser = argparse.ArgumentParser(prog="python -m experiments", epilog=known)
    parser.add_argument("names", nargs="*", metavar="NAME", help="of experiments or of their folders; by default all")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent.parent / "figures", help="for the results")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; use it with another --folder")
    arguments = parser.parse_args()
    chosen = [name for given in arguments.names or BY_FOLDER for name in BY_FOLDER.get(given, [given])]
    for name in set(chosen) - FOLDER_OF.keys():
        parser.error(f"{name} is not known; {known}")
    for name in chosen:
        experiment(name)(Output(arguments.folder, arguments.quick))
