"""python -m rbffd"""

from rbffd.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
