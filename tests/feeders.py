"""Seeded random feeders for tests."""

from contextlib import suppress
from itertools import combinations

import numpy as np
import pandas as pd

import dnopt


def random_feeder(
    seed: int,
    n_buses: int = 12,
    *,
    n_sources: int = 1,
    shunts: bool = True,
    transformers: int = 0,
    links: int = 0,
    open_lines: int = 0,
    shuffled: bool = False,
    drop_pu: float = 0.03,
) -> dnopt.Network:
    """A 20 kV forest of unrated lines with a load at every bus but the sources.

    Buses are numbered from 0, sources first, and each hangs from one with a lower number; the line that
    feeds a bus has that bus's id. Loads are scaled so that the largest linear voltage drop is `drop_pu`.
    `transformers` and `links` (no impedance) replace that many lines. `open_lines` adds ties with ids from
    `n_buses` on, open in turn at the to end, the from end and both. `shuffled` permutes the rows of both
    tables, turns half of the branches round, and takes the sources off 1 pu.
    """
    rng = np.random.default_rng(seed)
    fed = np.arange(n_sources, n_buses)
    parent = rng.integers(np.maximum(fed - 2 - n_sources, 0), fed)
    special = rng.permutation(len(fed))
    is_transformer = np.isin(np.arange(len(fed)), special[:transformers])
    is_link = np.isin(np.arange(len(fed)), special[transformers : transformers + links])

    kv = np.full(n_buses, 20.0)
    for bus, above, steps in zip(fed, parent, is_transformer, strict=True):
        kv[bus] = rng.choice([0.4, 10.0, 20.0, 30.0]) if steps else kv[above]

    ties = rng.permuted(np.tile(np.arange(n_buses), (open_lines, 1)), axis=1)[:, :2]
    ends = np.vstack([np.column_stack([parent, fed]), ties])
    turned = shuffled & (rng.random(len(ends)) < 0.5)
    ends[turned] = ends[turned, ::-1]
    is_transformer = np.r_[is_transformer, kv[ties[:, 0]] != kv[ties[:, 1]]]
    has_impedance = np.r_[~is_link, np.ones(open_lines, dtype=bool)]
    # Drawn as at 20 kV, then referred to each branch's own level.
    level = (kv[ends[:, 1]] / 20) ** 2

    def draw(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, len(ends))

    lines = pd.DataFrame(
        {
            "from_bus": ends[:, 0],
            "to_bus": ends[:, 1],
            "r_ohm": draw(0.1, 0.8) * level * has_impedance,
            "x_ohm": draw(0.1, 0.6) * np.where(is_transformer, 4, 1) * level * has_impedance,
            "g_us": draw(0, 1) * np.where(is_transformer, 10, 1) / level * has_impedance * shunts,
            "b_us": draw(20, 200) * np.where(is_transformer, -0.2, 1) / level * has_impedance * shunts,
            "kind": np.where(is_transformer, "transformer", "line"),
            "ratio": np.where(is_transformer, draw(0.98, 1.02), 1.0),
            "shift_degree": np.where(is_transformer, rng.choice([0.0, 30.0, 150.0], len(ends)), 0.0),
            "closed": np.arange(len(ends)) < len(fed),
            "open_end": ["both"] * len(fed) + [("to", "from", "both")[i % 3] for i in range(open_lines)],
        },
        index=n_sources + np.arange(len(ends)),
    )

    load = np.zeros(n_buses, dtype=complex)
    load[fed] = rng.uniform(0.2, 1, len(fed)) * (1 + 1j * rng.uniform(0.1, 0.5, len(fed)))
    z = ((lines.r_ohm + 1j * lines.x_ohm).to_numpy() / level / 20**2)[: len(fed)]
    carried, drop = load.copy(), np.zeros(n_buses)
    for bus, above in zip(fed[::-1], parent[::-1], strict=True):
        carried[above] += carried[bus]
    for bus, above, z_line in zip(fed, parent, z, strict=True):
        drop[bus] = drop[above] + (z_line * np.conj(carried[bus])).real
    load *= drop_pu / (drop.max() or drop_pu)

    buses = pd.DataFrame({"vn_kv": kv, "p_mw": load.real, "q_mvar": load.imag})
    if shunts:
        at = rng.random(n_buses) < 0.25
        buses["shunt_mw"] = at * rng.uniform(0, 0.01, n_buses) * load.real
        buses["shunt_mvar"] = at * rng.uniform(-0.3, 0.1, n_buses) * load.real
    sources = {bus: rng.uniform(0.99, 1.03) if shuffled else 1.0 for bus in range(n_sources)}
    if shuffled:
        buses, lines = (table.iloc[rng.permutation(len(table))] for table in (buses, lines))
    return dnopt.Network(buses, lines, sources, f"random feeder {seed}")


def three_cables(scale: float = 1.0) -> dnopt.Network:
    """Three 10 km cables in a row at 20 kV. `scale` multiplies all powers and leaves the voltages."""
    buses = pd.DataFrame(
        {
            "vn_kv": 20.0,
            "p_mw": scale * np.array([0, 0.2, 0.2, 0.1]),
            "q_mvar": scale * np.array([0, 0.05, 0.05, 0.02]),
        }
    )
    cable = {"r_ohm": 2 / scale, "x_ohm": 1.2 / scale, "b_us": 800 * scale, "max_i_a": 400 * scale}
    return dnopt.Network(buses, pd.DataFrame({"from_bus": [0, 1, 2], "to_bus": [1, 2, 3], **cable}), {0: 1.0})


def radial_states(net: dnopt.Network, switchable=None):
    """Every radial network that switching gives, by trying all sets of as many open lines."""
    lines = list(net.lines.index if switchable is None else switchable)
    for opened in combinations(lines, int((~net.lines.closed[lines]).sum())):
        closed = net.lines.closed.where(~net.lines.index.isin(lines), ~net.lines.index.isin(opened))
        with suppress(dnopt.InputError):
            yield dnopt.Network(net.buses, net.lines.assign(closed=closed), net.sources)
