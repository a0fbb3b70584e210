"""The `dnopt` command. Each subcommand imports what it needs, so that --help is quick."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from dnopt.errors import InputError, SolveError, listing


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 on success, 1 on failure, 2 on a wrong command line, 130 after Ctrl-C."""
    arguments = _parser().parse_args(argv)
    try:
        return arguments.command(arguments)
    except (InputError, SolveError) as error:
        print(f"dnopt: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\ndnopt: interrupted.", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dnopt", description="Plan radial distribution networks.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    about = "run notebooks, export their figures and tables, and compare them with print"
    reproduce = commands.add_parser("reproduce", help=about, description=about)
    reproduce.add_argument(
        "notebooks",
        nargs="*",
        metavar="NOTEBOOK",
        help="a name, a number such as 03, or a path (default: all)",
    )
    reproduce.add_argument(
        "--size",
        choices=("quick", "paper"),
        default="quick",
        help="paper: the publication's numbers of scenarios, steps, days and years (default: quick)",
    )
    reproduce.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: figures)")
    reproduce.set_defaults(command=_reproduce)

    about = "download a third-party case into the cache"
    fetch = commands.add_parser("fetch", help=about, description=about)
    fetch.add_argument("name", metavar="NAME", help="the case, such as swiss55")
    fetch.set_defaults(command=_fetch)
    return parser


def _reproduce(arguments: argparse.Namespace) -> int:
    from dnopt.reproduction.runner import reproduce

    failed = reproduce(arguments.notebooks, arguments.size, arguments.out)
    if failed:
        print(f"dnopt: {listing('notebook', failed)} failed.", file=sys.stderr)
    return 1 if failed else 0


def _fetch(arguments: argparse.Namespace) -> int:
    from dnopt.io.fetch import fetch

    print(fetch(arguments.name))
    return 0
