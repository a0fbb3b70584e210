"""The thesis's two recurring tables, where storage stands and what it achieves, and their comparison."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from dnopt.reproduction import Reproduction
from dnopt.results.plan import Allocation

Cases = Mapping[str, Allocation]
_UNITS = {
    "investment": "M$",
    "dispatch error": "GWh",
    "unserved energy": "MWh",
    "losses": "MWh",
    "energy consumed": "GWh",
}


def site_table(cases: Cases) -> pd.DataFrame:
    rows = [
        (name, *unit)
        for name, case in cases.items()
        for unit in list(case.storage.round(1).itertuples(index=False)) or [("none", 0.0, 0.0)]
    ]
    return pd.DataFrame(rows, columns=["Case", "Bus", "Power (kVA)", "Energy (kWh)"]).set_index(
        ["Case", "Bus"]
    )


def outcome_table(cases: Cases) -> pd.DataFrame:
    table = pd.DataFrame({name: _outcomes(case) for name, case in cases.items()})
    return table.rename(index=lambda what: f"{what.capitalize()} ({_UNITS[what]})").rename_axis(
        "Over the horizon"
    )


def claim(text: str, holds: object, cause: str) -> dict[str, Any]:
    """A verdict: the published claim, whether it holds, and why the number differs."""
    return {"claim": text, "holds": bool(holds), "cause": cause}


def line_names(lines: pd.DataFrame) -> list[str]:
    """As the thesis names lines: by their buses."""
    pairs = (map(str, ends) for ends in zip(lines.from_bus, lines.to_bus, strict=True))
    return ["-".join(sorted(ends, key=lambda bus: (len(bus), bus))) for ends in pairs]


def added_a(case: Allocation) -> pd.Series:
    return (case.lines.max_i_a - case.lines.old_max_i_a).set_axis(line_names(case.lines)).astype(float)


def compare(
    run: Reproduction,
    item: str,
    cases: Cases,
    verdicts: Mapping[str, dict[str, Any]],
    more: Callable[[Any], dict[str, float]] = lambda case: {},
) -> None:
    """Compare every printed "case: quantity" of an item; `more` gives further quantities of a case.

    `verdicts` gives the claim, cause or note for each quantity whose name contains its key; the first wins.
    """
    for quantity in run.published(item):
        name, _, what = quantity.rpartition(": ")
        if name in cases:
            ours = _built(cases[name]) | _outcomes(cases[name]) | more(cases[name])
            verdict = next((found for key, found in verdicts.items() if key in quantity), {})
            run.compare(item, quantity, ours.get(what), **verdict)


def _built(case: Allocation) -> dict[str, Any]:
    storage = case.storage
    values = {
        "sites": list(storage.bus),
        "total power": storage.power_kva.sum(),
        "total energy": storage.energy_kwh.sum(),
    }
    for bus, power_kva, energy_kwh in storage.itertuples(index=False):
        values |= {f"bus {bus} power": power_kva, f"bus {bus} energy": energy_kwh}
    values |= {f"line {name} added": amperes for name, amperes in added_a(case).items()}
    for lines in (case.lines, case.new_lines):
        values |= {
            f"line {name} ampacity": a for name, a in zip(line_names(lines), lines.max_i_a, strict=True)
        }
    values["new lines"] = line_names(case.new_lines)
    return values | {"lines": line_names(case.lines), "objective": getattr(case, "objective", 0.0) / 1e6}


def _outcomes(case: Allocation) -> dict[str, float]:
    energy = case.energy
    values = (
        case.costs.investment / 1e6,
        energy.dispatch_error_mwh / 1e3,
        energy.unserved_mwh,
        energy.loss_mwh,
        energy.import_mwh / 1e3,
    )
    return dict(zip(_UNITS, values, strict=True))
