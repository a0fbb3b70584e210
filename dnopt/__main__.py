"""`python -m dnopt` is the `dnopt` command."""

from dnopt.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
