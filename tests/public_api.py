"""The public names with their members and arguments. Run it in a release's checkout to record that release:

python tests/public_api.py > tests/data/COMMIT/api.json
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import re
from pathlib import Path

import dnopt
from dnopt.cli import _parser

# What public calls return or hand to a user's function, without a public name of their own.
RETURNED = [
    "dnopt.assets.reinforcement.LineSizing",
    "dnopt.assets.storage.StorageControl",
    "dnopt.assets.storage.StorageSizing",
    "dnopt.assets.storage_units.UnitSizing",
    "dnopt.assets.units.BatteryControl",
    "dnopt.assets.units.UnitControl",
    "dnopt.grid.power_flow.Sensitivity",
    "dnopt.planning.dispatch.study.Redispatch",
    "dnopt.planning.multi_stage.decisions.StageDecision",
    "dnopt.planning.optimal_power_flow.OpfResult",
    "dnopt.planning.switching.reconfigure.Reconfiguration",
    "dnopt.results.check.Check",
    "dnopt.results.check.Violation",
    "dnopt.results.dispatch.Dispatch",
    "dnopt.results.plan.Allocation",
    "dnopt.results.plan.Costs",
    "dnopt.results.plan.Energy",
    "dnopt.results.replay.Replay",
    "dnopt.results.stress.Shortfall",
    "dnopt.results.switch_plan.SwitchPlan",
]


def public_names():
    page = (Path(dnopt.__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    names = [f"dnopt.{name}" for name in dnopt.__all__]
    for module, listed in re.findall(r"^\| `(dnopt\.[\w.]+)` \|([^|]*)\|", page, re.MULTILINE):
        names += [f"{module}.{name}" for name in re.findall(r"`(\w+)`", listed)]
    return names


def arguments(function):
    """Each as [name, kind, default]. No default is None, and one without plain text is "any"."""
    found = []
    for one in inspect.signature(function).parameters.values():
        plain = isinstance(one.default, type(None) | bool | int | float | str | tuple | range)
        default = None if one.default is one.empty else repr(one.default) if plain else "any"
        found += [] if one.name.startswith("_") else [[one.name, one.kind.name, default]]
    return found


def members(kind):
    """A method's arguments, or None for a field or a property."""
    found = (
        dict.fromkeys(field.name for field in dataclasses.fields(kind))
        if dataclasses.is_dataclass(kind)
        else {}
    )
    for base in reversed([one for one in kind.__mro__ if one.__module__.startswith("dnopt")]):
        found |= dict.fromkeys(vars(base).get("__annotations__", ()))
        found |= dict.fromkeys(_assigned_in(base))
        for name in vars(base):
            member = getattr(kind, name, None)
            found[name] = arguments(member) if inspect.isroutine(member) and _is_ours(member) else None
    return {name: one for name, one in sorted(found.items()) if not name.startswith("_")}


def described(thing, *, made_by_users=True):
    if inspect.isclass(thing):
        is_made = made_by_users and _is_ours(thing.__init__)
        return {"arguments": arguments(thing) if is_made else None, "members": members(thing)}
    return {"arguments": arguments(thing) if callable(thing) else None, "members": {}}


def commands():
    (choice,) = (one for one in _parser()._actions if isinstance(one, argparse._SubParsersAction))
    return {
        name: {(one.option_strings or [one.dest])[-1]: one.required for one in parser._actions}
        for name, parser in choice.choices.items()
    }


def _is_ours(function):
    return hasattr(function, "__code__") and function.__module__.startswith("dnopt")


def _assigned_in(kind):
    code = getattr(vars(kind).get("__init__"), "__code__", None)
    if code is None or not code.co_filename.endswith(".py"):
        return []
    targets = re.findall(r"^\s*(self\..*?) = ", inspect.getsource(code), re.MULTILINE)
    return re.findall(r"self\.(\w+)", " ".join(targets))


if __name__ == "__main__":
    names = {name: described(pkgutil.resolve_name(name)) for name in public_names()}
    returned = {
        name.rpartition(".")[2]: described(pkgutil.resolve_name(name), made_by_users=False)
        for name in RETURNED
    }
    parts = {"names": names, "returned": returned, "commands": commands()}
    lines = [
        f' "{part}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(one)}' for key, one in found.items())
        + "\n }"
        for part, found in parts.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
