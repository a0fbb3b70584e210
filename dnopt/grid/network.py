"""The network as users see it: two tables in physical units."""

import copy
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.grid.own_profiles import OwnProfiles
from dnopt.grid.tables import DEFAULT_BAND_PU, checked_buses, checked_lines, checked_sources
from dnopt.grid.topology import Topology

Limit = float | Mapping[Hashable, float] | None


class Network:
    """A balanced network whose closed lines form one tree for each source.

    Both tables are indexed by your own ids, and columns beyond these are kept.

    `buses`: `vn_kv`; optionally `p_mw` and `q_mvar` (nominal net withdrawal), `vmin_pu` and `vmax_pu`
    (±5% where blank), `shunt_mw` and `shunt_mvar` (withdrawn at 1 pu).

    `lines`: `from_bus`, `to_bus`, `r_ohm`, `x_ohm` (both may be zero); optionally `g_us` and `b_us` (of
    the whole line), `max_i_a` (unrated where blank), `closed`, and `open_end` ("both", "from" or "to": a
    line open at one end still draws charging current). A row whose `kind` is "transformer" is an ideal
    transformer at `from_bus`, with the off-nominal `ratio` and `shift_degree`, followed by a T circuit
    with `g_us` and `b_us` (negative) as its magnetising branch. Its values refer to the `to_bus` side.

    `sources`: the voltage in pu that is held at each source bus.

    `profiles` holds the time series that came with the network's file, or None; `dnopt.Profiles` reads them.

    The tables may be edited in place: every computation reads and checks them anew.
    """

    _sealed = False
    profiles: OwnProfiles | None = None

    def __init__(
        self, buses: pd.DataFrame, lines: pd.DataFrame, sources: Mapping[Hashable, float], name: str = ""
    ) -> None:
        self.buses = checked_buses(buses)
        self.lines = checked_lines(lines, self.buses)
        self.sources = checked_sources(sources, self.buses)
        self.name = name
        self._topology = Topology(self.buses, self.lines, self.sources)
        self._require_plausible_loads()

    def copy(self) -> "Network":
        """An independent copy, checked again."""
        return self.with_tables(self.buses, self.lines)

    def with_tables(self, buses: pd.DataFrame, lines: pd.DataFrame) -> "Network":
        """A network of other tables, with this one's sources, name and profiles."""
        net = Network(buses, lines, self.sources, self.name)
        net.profiles = self.profiles
        return net

    def __getstate__(self) -> dict[str, object]:
        """A planner's own copy goes to a worker with each day, which has no use for a year of profiles."""
        return vars(self) | ({"profiles": None} if self._sealed else {})

    def with_limits(
        self, *, vmin_pu: Limit = None, vmax_pu: Limit = None, max_i_a: Limit = None
    ) -> "Network":
        """A copy with other limits: each one number for all, or a mapping from bus or line id."""
        buses, lines = self.buses.copy(), self.lines.copy()
        for table, noun, column, limit in (
            (buses, "bus", "vmin_pu", vmin_pu),
            (buses, "bus", "vmax_pu", vmax_pu),
            (lines, "line", "max_i_a", max_i_a),
        ):
            if limit is None:
                continue
            changes = dict(limit) if isinstance(limit, Mapping) else dict.fromkeys(table.index, limit)
            unknown = [key for key in changes if key not in table.index]
            if unknown:
                raise InputError(f"{column} is given for {listing(noun, unknown)}, which the network lacks.")
            table[column] = [changes.get(key, old) for key, old in table[column].items()]
            if noun == "bus":
                table["limits_assumed"] &= ~table.index.isin(changes)
        return self.with_tables(buses, lines)

    def feeding_line(self, bus: Hashable) -> Hashable:
        """The id of the line through which a bus is supplied."""
        require(bus in self.buses.index and bus not in self.sources, f"no line feeds a bus {bus!r}.")
        return self.lines.index[self.copy()._topology.line[self.buses.index.get_loc(bus)]]

    def summary(self) -> str:
        """Size, load and limits in words, with the limits that the input left open."""
        buses, lines = self.buses, self.lines
        levels = "/".join(f"{kv:g}" for kv in sorted(set(buses.vn_kv), reverse=True))
        transformers = int((lines.kind == "transformer").sum())
        text = [
            f"{self.name or 'Network'}: {len(buses)} buses at {levels} kV, fed from "
            f"{listing('bus', self.sources)}",
            f"Lines: {len(lines)} (open: {int((~lines.closed).sum())}, transformers: {transformers})",
            f"Nominal net withdrawal: {buses.p_mw.sum():.4g} MW, {buses.q_mvar.sum():.4g} Mvar",
        ]
        at_default = (buses.vmin_pu == DEFAULT_BAND_PU[0]) | (buses.vmax_pu == DEFAULT_BAND_PU[1])
        if assumed := int((buses.limits_assumed & at_default & ~buses.index.isin(self.sources)).sum()):
            text.append(f"No voltage limits given at {assumed} of the buses: held within ±5%")
        if unrated := int(np.isinf(lines.max_i_a).sum()):
            text.append(f"No ampacity given for {unrated} of the lines: unrated")
        text += self._generation_in_words()
        if "merged" in lines and lines.merged.notna().any():
            text.append(f"Merged with those beside them: {listing('line', lines.merged.dropna().index)}")
        return "\n".join(text)

    def __repr__(self) -> str:
        return self.summary()

    def _generation_in_words(self) -> list[str]:
        columns = ["pv_mw", "wind_mw", "wind_output_mw", "firm_mw", "storage_mw"]
        mw = self.buses.reindex(columns=columns).apply(pd.to_numeric, errors="coerce")
        other_mw = mw.storage_mw.fillna(0) - mw.firm_mw
        other_mw -= mw.wind_output_mw.fillna(other_mw.clip(0, mw.wind_mw.fillna(0)))
        sizes = {
            "Installed PV: {:.4g} MW, scaled by the PV profile": mw.pv_mw.sum(),
            "Installed wind: {:.4g} MW, scaled by the wind profile": mw.wind_mw.sum(),
            "Other generation: {:.4g} MW, constant unless it has a profile": other_mw.sum(),
            "Existing storage: {:.4g} MW, idle unless it has a profile": mw.storage_mw.abs().sum(),
        }
        text = [words.format(size) for words, size in sizes.items() if size > 1e-9]
        return text + [f"Its own profiles: {self.profiles}"] * (self.profiles is not None)

    def _require_plausible_loads(self) -> None:
        """A load above the short-circuit power of its bus is a slip of units."""
        buses, line = self.buses, self._topology.line
        to_kv = buses.vn_kv.to_numpy()[buses.index.get_indexer(self.lines.to_bus)]
        per_mva = np.append(np.hypot(self.lines.r_ohm, self.lines.x_ohm).to_numpy() / to_kv**2, 0.0)
        absurd = np.hypot(buses.p_mw, buses.q_mvar).to_numpy() * self._topology.path_sum(per_mva[line]) > 1
        if absurd.any():
            raise InputError(
                f"{listing('bus', buses.index[absurd])}: the nominal power exceeds the short-circuit power, "
                "so no voltage can carry it. Check the units: p_mw in MW, r_ohm and x_ohm in Ω, vn_kv in kV."
            )


def checked(net: Network) -> Network:
    """The network as its tables stand now."""
    require(
        isinstance(net, Network),
        f"expected a dnopt.Network, not a {type(net).__name__}; "
        "dnopt.load_case and dnopt.from_pandapower make one.",
    )
    return net if net._sealed else net.copy()


def sealed(net: Network, **line_columns: np.ndarray) -> Network:
    """A network that was just checked and that nobody will edit, so that it need not be checked again.

    `line_columns` replace those of the lines, and are trusted too.
    """
    if net._sealed and not line_columns:
        return net
    net = copy.copy(net)
    net._sealed, net.lines = True, net.lines.assign(**line_columns) if line_columns else net.lines
    return net
