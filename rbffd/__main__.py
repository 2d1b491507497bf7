"""python -m rbffd"""

from rbffd.cli.entry import run

if __name__ == "__main__":
    raise SystemExit(run())
