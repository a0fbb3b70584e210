"""The least loss over all switch states, as a mixed-integer second-order cone problem."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.formulations._branch_flow import rotated_cone, scaled
from dnopt.formulations._radiality import radial
from dnopt.grid.mesh import Mesh

# Where the limits are set aside, the proof covers all states whose voltages stay in this band.
_WIDE_BAND_PU = (0.6, 1.4)

Part = Callable[[np.ndarray], np.ndarray]


class SwitchedSocp:
    """The relaxed branch flow of each arc: all lines forth, and then all lines back.

    An arc has its own copy of its sending voltage, which is zero unless it is used. That puts each cone in
    perspective form. `most_loss` bounds each snapshot's loss, and with it the flows.
    """

    def __init__(
        self, mesh: Mesh, s: np.ndarray, free: np.ndarray, most_loss: np.ndarray, limits: bool
    ) -> None:
        self._mesh, self._s, n = mesh, s, mesh.n_lines
        shunts = np.vstack([mesh.y_bus, mesh.y_end])
        self._only_loads = (s.real >= 0).all() and (s.imag >= 0).all() and (shunts.imag <= 0).all()
        self._sender = sparse.vstack([mesh.at_from, mesh.at_to], format="csr")
        self._receiver = sparse.vstack([mesh.at_to, mesh.at_from], format="csr")
        self._reverse = np.roll(np.arange(2 * n), n)

        self.closed = cp.Variable(n, bounds=[0, 1])
        # Loads cannot be served in an island, but a loop of idle buses could form one.
        islands = not (self._only_loads and s.real[mesh.fed].any(axis=1).all())
        forth, back, self.constraints = radial(mesh, self.closed, whole=True, islands=islands)
        if len(fixed := np.flatnonzero(~free | ~mesh.on_a_loop)):
            self.constraints.append(self.closed[fixed] == mesh.net.lines.closed.to_numpy()[fixed] * 1.0)
        self._used = cp.hstack([forth, back])[:, None] @ np.ones((1, s.shape[1]))

        self._p, self._q = cp.Variable(self._used.shape), cp.Variable(self._used.shape)
        self._f = cp.Variable(self._used.shape, nonneg=True)
        self._voltages(limits)
        x_over_r = (mesh.z.imag / np.where(mesh.z.real > 0, mesh.z.real, np.inf)).max(initial=0)
        # A reactance without resistance takes reactive power that no loss accounts for.
        most_current = np.abs(s).sum(axis=0) / np.sqrt(self._lowest) + 2 * np.abs(shunts).sum() * np.sqrt(
            self._highest
        )
        unaccounted = mesh.z.imag[mesh.z.real == 0].sum() * most_current**2
        *active, self.loss_pu = self._balance(self._p, np.real, most_loss)
        *reactive, _ = self._balance(self._q, np.imag, most_loss * x_over_r + unaccounted)

        i_max = np.tile(mesh.i_max, (2, 1))
        if limits and len(rated := np.flatnonzero(np.isfinite(i_max))):
            room = scaled(i_max[rated] ** 2, self._used[rated])
            if mesh.y_end.any():
                for p, q, v in zip(active, reactive, (self._start, self._end), strict=True):
                    self.constraints.append(rotated_cone(p[rated], q[rated], room, v[rated]))
            else:
                self.constraints.append(self._f[rated] <= room)

    def _voltages(self, limits: bool) -> None:
        mesh, used, n = self._mesh, self._used, self._mesh.n_lines
        low, high = (mesh.vmin_pu, mesh.vmax_pu) if limits else _WIDE_BAND_PU
        if self._only_loads and (mesh.ratio == 1).all():
            high = np.minimum(high, mesh.source_pu.max())
        low, high = (np.square(bound) * np.ones(self._s.shape) for bound in (low, high))
        low[mesh.sources] = high[mesh.sources] = mesh.source_pu**2
        self._lowest = max(low.min(), _WIDE_BAND_PU[0] ** 2) / mesh.ratio.max(initial=1) ** 2
        self._highest = high.max() / mesh.ratio.min(initial=1) ** 2

        z, one = np.tile(mesh.z, (2, 1)), np.ones((n, 1))
        self._v, sent = cp.Variable(self._s.shape, bounds=[low, high]), cp.Variable(used.shape)
        self._start = scaled(np.vstack([mesh.ratio**-2, one]), sent)
        drop = scaled(2 * z.real, self._p) + scaled(2 * z.imag, self._q) - scaled(np.abs(z) ** 2, self._f)
        self._end = self._start - drop
        received = scaled(np.vstack([one, mesh.ratio**2]), self._end)
        # The voltage at an arc's sender belongs to the arc, to its reverse, or to the open line.
        self._idle = self._sender @ self._v - sent - received[self._reverse]
        self.constraints += [
            self._v[mesh.fed] == (self._receiver.T @ received)[mesh.fed],
            rotated_cone(self._p, self._q, self._f, self._start),
        ]
        for voltage, at, share in (
            (sent, self._sender, used),
            (received, self._receiver, used),
            (self._idle, self._sender, 1 - used - used[self._reverse]),
        ):
            self.constraints += [
                voltage >= cp.multiply(at @ low, share),
                voltage <= cp.multiply(at @ high, share),
            ]

    def _balance(
        self, flow: cp.Expression, part: Part, most_loss: np.ndarray
    ) -> tuple[cp.Expression, cp.Expression, cp.Expression]:
        """Active or reactive: what each arc takes in and hands on, and all that is lost."""
        mesh, s, used = self._mesh, part(self._s), self._used
        z, charging = part(np.tile(mesh.z, (2, 1))), part(np.tile(mesh.y_end, (2, 1)).conj())
        stub = part(np.vstack([mesh.stub_from / mesh.ratio**2, mesh.stub_to]).conj())
        top, bottom = (
            flow + scaled(charging, self._start),
            flow - scaled(z, self._f) - scaled(charging, self._end),
        )
        shunt = scaled(part(mesh.y_bus.conj()), self._v) + self._sender.T @ scaled(stub, self._idle)
        self.constraints.append(
            (self._receiver.T @ bottom - self._sender.T @ top - shunt)[mesh.fed] == s[mesh.fed]
        )

        def extreme(clip: np.ufunc) -> np.ndarray:
            """The least or the most that a bus takes, with the shunts of its lines."""
            of_lines = self._sender.T @ clip(clip(charging, stub), 0)
            return s + self._highest * (clip(part(mesh.y_bus.conj()), 0) + of_lines)

        least = extreme(np.minimum)
        most = extreme(np.maximum).clip(0).sum(axis=0) + most_loss
        self.constraints += [
            flow >= cp.multiply(self._receiver @ least.clip(0) + least.clip(max=0).sum(axis=0), used),
            flow <= cp.multiply(most * np.ones(used.shape), used),
            *self._passed_on(top, bottom, least),
        ]
        return top, bottom, cp.sum(shunt, axis=0) + cp.sum(top - bottom, axis=0)

    def _passed_on(self, top: cp.Expression, bottom: cp.Expression, least: np.ndarray) -> list[cp.Constraint]:
        """A bus passes on at most what its other lines bring, less what it and its spurs take.

        Whole switch states imply this, but it makes the bounds between them much tighter. With generation it
        holds only where a bus has no third way to pass power on.
        """
        mesh, topology = self._mesh, self._mesh.net._topology
        looped = np.tile(mesh.on_a_loop, 2)
        on_a_spur = ~np.append(mesh.on_a_loop, False)[topology.line]
        taken = least + topology.to_parent.T @ (on_a_spur[:, None] * topology.downstream_sum(least))
        few_ways = self._only_loads | (self._sender.T @ looped == 2)
        arcs = np.flatnonzero(looped & (self._sender @ (~on_a_spur & few_ways) > 0))
        if not len(arcs):
            return []
        spare = scaled(looped * 1.0, bottom - cp.multiply(self._receiver @ taken, self._used))
        return [top[arcs] <= (self._sender @ self._receiver.T @ spare - spare[self._reverse])[arcs]]
