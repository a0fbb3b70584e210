"""`dnopt check`: how a network or a time series was read."""

import argparse
import re
from contextlib import suppress
from pathlib import Path

from dnopt.errors import InputError, require

_NETWORK_FLAGS = ("base_mva", "open_loops")
_NETWORK_SUFFIXES = (".json", ".m", ".mat", ".toml", ".dss", ".p", ".pkl", ".pickle")
_NETWORK_TABLE = r"(?i)(.*[\W_])?(bus|buses|lines|branch)"


def add_arguments(check: argparse.ArgumentParser) -> None:
    check.add_argument(
        "network", metavar="FILE", help="a network's file or folder, the name of a case, or a time series"
    )
    check.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="where tables leave it in doubt")
    network = check.add_argument_group("for a network").add_argument
    network("--base-mva", type=float, help="for MATPOWER tables that do not state it")
    network("--open-loops", action="store_true", default=None, help="open closed loops for the least loss")

    series = check.add_argument_group("for a time series", "any of these says that FILE is one").add_argument
    yes_or_no = argparse.BooleanOptionalAction
    flags = [
        series("--plot", type=Path, metavar="FIGURE", help="draw it, as .png, .pdf or .svg"),
        series("--column", action="append", metavar="NAME", help="a column; may be repeated (default: all)"),
        series("--meter", action="append", metavar="NAME", help="a meter; may be repeated (default: all)"),
        series("--meter-column", action="append", metavar="NAME", help="the column that names the meters"),
        series("--time-column", metavar="NAME", help="the column of times, if there are several"),
        series("--sheet", metavar="NAME", help="the sheet, if several hold series"),
        series("--tz", metavar="ZONE", help="the zone of the file's clock, such as Europe/Berlin"),
        series("--dayfirst", action=yes_or_no, help="whether 01/02/2024 is in February"),
        series("--stamps", choices=("start", "end"), help="which end of its step a time marks"),
        series("--step-h", type=float, metavar="HOURS", help="resample to this step"),
        series("--max-gap-h", type=float, metavar="HOURS", help="interpolate gaps up to this (default: 8)"),
        series("--cumulative", action=yes_or_no, help="whether the readings are a running total"),
        series("--error-codes", nargs="+", type=_code, metavar="CODE", help="cells that mean no reading"),
        series("--valid-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="drop other readings"),
    ]
    check.set_defaults(command=_check, series_flags=[flag.dest for flag in flags])


def _code(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _check(arguments: argparse.Namespace) -> int:
    for_series, for_network = (
        [name for name in names if getattr(arguments, name) is not None]
        for names in (arguments.series_flags, _NETWORK_FLAGS)
    )
    if for_series and for_network:
        raise InputError(
            f"{_flag(for_network[0])} is for a network, and {_flag(for_series[0])} for a series."
        )
    if for_series or not (for_network or _is_network(Path(arguments.network))):
        _check_series(arguments, for_series)
    else:
        _check_network(arguments)
    return 0


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _is_network(path: Path) -> bool:
    """By the names of its files or sheets, unless it is a series with a name such as load_by_bus.csv."""
    from dnopt.io.networks import files_of
    from dnopt.io.series.layout import holds_a_series
    from dnopt.io.sheets import read_bytes, read_sheets, sheet_names

    if not path.is_file() or path.suffix.lower() in _NETWORK_SUFFIXES:
        return True
    if (content := read_bytes(path)).startswith(b"PK\x03\x04"):
        seems_one = any(re.fullmatch(_NETWORK_TABLE, name.strip()) for name in sheet_names(content, path))
    else:
        seems_one = bool(re.fullmatch(_NETWORK_TABLE, path.stem))
        with suppress(InputError):
            seems_one = seems_one or len(files_of(path)) > 1
    return seems_one and not holds_a_series(read_sheets(path), str(path))


def _check_network(arguments: argparse.Namespace) -> None:
    """Broken limits are a finding, not a failure: they are what plans are made for."""
    from dnopt.grid.power_flow import power_flow
    from dnopt.io.cases import case_names, load_case
    from dnopt.io.networks import read_network
    from dnopt.results.check import flow_in_words

    name = arguments.network
    if name in case_names() and not Path(name).exists():
        net = load_case(name)
    else:
        net = read_network(
            name,
            base_mva=arguments.base_mva,
            decimal=arguments.decimal,
            open_loops=bool(arguments.open_loops),
        )
    print(net)
    flow = power_flow(net)
    require(flow.converged.all(), "the network cannot carry its nominal load. Check the units and the loads.")
    print(flow_in_words(flow))


def _check_series(arguments: argparse.Namespace, given: list[str]) -> None:
    from dnopt.io.series.options import Options
    from dnopt.io.series.read import read_with_account
    from dnopt.io.series.summary import summary
    from dnopt.results.series_plot import save_series_plot

    settings = {name: getattr(arguments, name) for name in given if name != "plot"}
    options = Options(**settings, decimal=arguments.decimal, all_unless_named=True)
    table, account = read_with_account(arguments.network, options)
    print(summary(table, account))
    if arguments.plot:
        save_series_plot(table, arguments.plot)
        print(f"Wrote {arguments.plot}")
