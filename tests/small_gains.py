"""Small studies of expected gains, and the paper's problem written out with dense matrices."""

import cvxpy as cp
import numpy as np
import pandas as pd
from feeders import random_feeder

import dnopt

OUTLOOK = dnopt.Outlook(years=3, generation_growth=0.1, peak_hours=range(16, 22))
CHEAP = dnopt.StorageUnits(
    cost_per_kwh=25, cost_per_kva=15, maintenance_per_kva_year=1, life_years=2, max_units=2
)


def series(n_days, seed, shape):
    """From 28 June, so that a few days fall in each half of the year."""
    times = pd.date_range("2021-06-28", periods=24 * n_days, freq="h")
    return pd.Series(
        shape(times.hour.to_numpy()) * np.random.default_rng(seed).uniform(0.6, 1, len(times)), times
    )


def small_case(seed=0, n_days=12, segments=2):
    net = random_feeder(seed, 6, shunts=False).with_limits(vmin_pu=0.9, vmax_pu=1.1)
    net.buses["pv_mw"] = net.buses.p_mw * [0, 0, 1, 0, 0, 2]
    load = series(n_days, seed, lambda hour: 0.5 + 0.5 * np.exp(-((hour - 18) ** 2) / 8))
    pv = series(n_days, seed + 1, lambda hour: np.exp(-((hour - 12) ** 2) / 12))
    return net, dnopt.MeasuredDays(net, load, pv, segments=segments)


def dense_model(net):
    """The inverse of the reduced admittance matrix on 1 MVA, for buses 0, 1, … fed from bus 0."""
    y = np.zeros((len(net.buses),) * 2, dtype=complex)
    for line in net.lines.itertuples():
        ends = [line.from_bus, line.to_bus]
        y[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) * 20**2 / (line.r_ohm + 1j * line.x_ohm)
    return np.pad(np.linalg.inv(y[1:, 1:]), (1, 0))


def yearly_samples(days, outlook):
    """(year, bus, day, hour)."""
    years = np.arange(outlook.years)[:, None, None, None]
    load, generation = (1 + outlook.load_growth) ** years, (1 + outlook.generation_growth) ** years
    return load * days.load_mva - generation * days.generation_mw


class Printed:
    """Eqs. 10 to 34 for any given units at `buses`. Powers are positive both ways, as in the paper."""

    def __init__(self, net, days, buses, storage, outlook, voltage=0.0, peak=0.0):
        z, n = dense_model(net), days.n_segments
        self.kva, self.kwh = cp.Parameter(len(buses)), cp.Parameter(len(buses))
        is_peak = np.isin(np.arange(24), outlook.peak_hours)
        price = np.where(is_peak, outlook.peak_price_per_mwh, outlook.off_peak_price_per_mwh) / 1e3
        discount = (1.01 / 1.05) ** np.arange(outlook.years)
        order = np.roll(np.arange(24), -max(outlook.peak_hours) - 1)
        samples, top, gain, constraints = 1e3 * yearly_samples(days, outlook), cp.Variable(), 0, []
        rated = self.kva[:, None] @ np.ones((1, 24))
        charge, discharge = storage.charge_efficiency, storage.discharge_efficiency
        r, x, root = z.real[:, buses], z.imag[:, buses], np.linalg.cholesky(z.real[np.ix_(buses, buses)]).T
        highest = -np.inf
        for segment in range(n):
            mean = samples[:, :, days.segment == segment].mean(axis=2)
            size, q = 100 * cp.Variable((len(buses), 24), nonneg=True), 100 * cp.Variable((len(buses), 24))
            p = size @ np.diag(np.where(is_peak, -1, 1))
            gain -= discount.sum() * 365 / n * price @ cp.sum(p, axis=0)
            for own, part in ((p, mean.real), (q, mean.imag)):
                linear = 2 * cp.sum(cp.multiply(r.T @ np.tensordot(discount, part, 1), own), axis=0)
                square = discount.sum() * 1e4 * cp.sum(cp.square(root @ own / 100), axis=0)
                gain -= 365 / n * price @ (linear + square) / 1e3
            held = cp.cumsum(
                (cp.sum(size, axis=0) @ np.diag(np.where(is_peak, -1, charge * discharge)))[order]
            )
            gain += discount.sum() * 15 * 1.5 * cp.sum(held) / (24 * n)
            sag, more = (z @ mean.mean(axis=0).conj()).real / 1e3, (r @ p + x @ q) / 1e3
            gain -= (
                voltage * 365 / n * (2 * cp.sum(cp.multiply(sag, more)) + cp.sum_squares(1e3 * more) / 1e6)
            )
            highest = max(highest, mean[-1].real.sum(axis=0).max())
            constraints += [
                cp.SOC(cp.vec(rated, "F"), cp.vstack([cp.vec(size, "F"), cp.vec(q, "F")]), axis=0),
                charge * size @ ~is_peak == storage.depth_of_discharge * self.kwh,
                size @ is_peak == discharge * charge * size @ ~is_peak,
                mean[0].imag.sum(axis=0) + cp.sum(q, axis=0) >= 0,
                mean[-1].real.sum(axis=0) + cp.sum(p, axis=0) <= 100 * top,
            ]
        self.per_kva = storage.cost_per_kva + storage.maintenance_per_kva_year * discount.sum()
        self.per_kwh = storage.cost_per_kwh * discount[:: int(storage.life_years)].sum()
        self.problem = cp.Problem(cp.Maximize((gain + peak * (highest - 100 * top)) / 1e3), constraints)

    def net(self, kva, kwh, accuracy=1e-6):
        self.kva.value, self.kwh.value = np.array(kva, dtype=float), np.array(kwh, dtype=float)
        gain = 1e3 * self.problem.solve(
            cp.CLARABEL, tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy / 10
        )
        return gain - self.per_kva * sum(kva) - self.per_kwh * sum(kwh)
