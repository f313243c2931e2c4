"""The transmission case's part of a DC optimal power flow, as matrices that are built once."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse as sp

from tdflex.feeders.transmission.case import Case

NO_LIMIT_MW = 1e7  # larger placeholders for no limit would only spoil the scaling


class Limit(IntEnum):
    """What an inequality is about."""

    OTHER = 0
    BRANCH = 1
    ENERGY = 2
    RAMP = 3
    MOST_AVAILABLE = 4
    LEAST_AVAILABLE = 5


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise x'Px / 2 + q'x with `equal` x = `equal_to` and `within` x <= `at_most`, for one or more periods.

    Each inequality has a `kind`, and a `subject`: the position of its branch or generator.
    """

    P: Any
    q: np.ndarray
    equal: Any
    equal_to: np.ndarray
    within: Any
    at_most: np.ndarray
    kind: np.ndarray
    subject: np.ndarray


class Network:
    """A period's variables are generation, bus angles, piecewise costs, what lossy DC lines carry in reverse, stored
    energy, and its distance from that at the start. Its equalities begin with the buses' and end with the stores'.
    """

    def __init__(self, case: Case, ramp_per_period: float | None, hours: float) -> None:
        self.case, self._hours = case, hours
        self.stores, self.following = [store.gen for store in case.stores], list(case.following.values())
        self.ramp_mw = np.full(len(case.gen_bus), np.inf)
        if ramp_per_period is not None:
            self.ramp_mw = ramp_per_period * np.maximum(np.abs(case.gen_max_mw), np.abs(case.gen_min_mw))
            self.ramp_mw[[*self.following, *case.terminals, *self.stores]] = np.inf
        self.period = self._one_period()
        self._programs: dict[int, Program] = {}

    def _one_period(self) -> Program:
        case, (owner, slope, intercept) = self.case, self.case.cost_segments.T
        piecewise, piece = np.unique(owner.astype(int), return_inverse=True)
        two_way = [line for line in case.dc_lines if line.loss_share and case.gen_max_mw[line.sender] > 0]
        sizes = [len(case.gen_bus), len(case.load_mw), len(piecewise), len(two_way), *[len(self.stores)] * 2]
        variables = sp.eye_array(sum(sizes), format="csr")
        gen, angle, paid, reverse, energy, away = (
            variables[end - size : end] for end, size in zip(np.cumsum(sizes), sizes, strict=True)
        )
        at_bus = sp.eye_array(len(case.load_mw), format="csr")
        ends = at_bus[case.from_bus] - at_bus[case.to_bus]
        typical = np.median(np.abs(case.susceptance_mw)) if len(case.from_bus) else 1.0  # makes angles the size of MW
        self.flow = sp.diags_array(case.susceptance_mw / typical) @ ends @ angle
        self.shift_mw, self._gen, self._energy = case.susceptance_mw * case.shift_rad, gen, energy
        held = case.gen_min_mw == case.gen_max_mw
        held[self.following] = False
        fixed, free = np.flatnonzero(held), np.where(held, np.inf, 0)
        free[self.following] = np.inf
        start, least, most = np.reshape([(s.start_mwh, s.min_mwh, s.max_mwh) for s in case.stores], (-1, 3)).T
        senders = np.array([line.sender for line in two_way], int)
        forward = reverse - gen[senders]
        within = [
            (Limit.OTHER, gen, case.gen_max_mw + free),
            (Limit.OTHER, -gen, free - case.gen_min_mw),
            (Limit.BRANCH, self.flow, case.limit_mw + self.shift_mw),
            (Limit.BRANCH, -self.flow, case.limit_mw - self.shift_mw),
            (Limit.OTHER, sp.diags_array(slope) @ gen[owner.astype(int)] - paid[piece], -intercept),
            (Limit.MOST_AVAILABLE, gen[self.following], np.zeros(len(self.following))),
            (Limit.LEAST_AVAILABLE, -gen[self.following], np.zeros(len(self.following))),
            (Limit.OTHER, sp.vstack([-forward, -reverse]), np.zeros(2 * len(senders))),
            (Limit.OTHER, forward, np.maximum(-case.gen_min_mw[senders], 0)),
            (Limit.OTHER, reverse, case.gen_max_mw[senders]),
            (Limit.ENERGY, energy, most),
            (Limit.ENERGY, -energy, -least),
            (Limit.OTHER, sp.vstack([energy - away, -energy - away]), np.append(start, -start)),
        ]
        equal = [
            (at_bus[case.gen_bus].T @ gen - ends.T @ self.flow, case.fixed_mw - ends.T @ self.shift_mw),
            (angle[case.reference], 0 * case.reference),
            (gen[fixed], case.gen_max_mw[fixed]),
        ]
        for line in case.dc_lines:
            arrives = 1 - line.loss_share
            row = gen[[line.receiver]] + arrives * gen[[line.sender]]
            if line in two_way:
                row += (1 / arrives - arrives) * reverse[[two_way.index(line)]]
            equal.append((row, np.array([-line.loss_mw])))
        equal.append((energy + self._hours * gen[self.stores], np.zeros(len(self.stores))))
        at_most = np.concatenate([bound for *_, bound in within])
        limited = np.abs(at_most) < NO_LIMIT_MW
        limited[sum(len(bound) for *_, bound in within[:4]) :][: len(intercept)] = True  # costs may be in any unit
        return Program(
            P=gen.T @ sp.diags_array(2 * case.cost[:, 0]) @ gen,
            q=gen.T @ case.cost[:, 1] + paid.sum(axis=0),
            equal=sp.vstack([rows for rows, _ in equal]),
            equal_to=np.concatenate([value for _, value in equal]),
            within=sp.vstack([rows for _, rows, _ in within], format="csr")[limited],
            at_most=at_most[limited],
            kind=np.concatenate([np.full(len(bound), kind) for kind, _, bound in within])[limited],
            subject=np.concatenate([np.arange(len(bound)) for *_, bound in within])[limited],
        )

    def program(self, T: int) -> Program:
        """The last inequalities are the ramps, up and then down, starting with those into the first period."""
        if T not in self._programs:
            one, eye, before = self.period, sp.eye_array(T), sp.eye_array(T, k=-1)
            ramped = np.flatnonzero(np.isfinite(self.ramp_mw))
            change, equal = sp.kron(eye - before, self._gen[ramped]), sp.kron(eye, one.equal, format="csr")
            if self.stores:
                others = sp.csr_array((len(one.equal_to) - len(self.stores), len(one.q)))
                equal = equal - sp.kron(before, sp.vstack([others, self._energy]), format="csr")
            self._programs[T] = Program(
                sp.kron(eye, one.P),
                np.tile(one.q, T),
                equal,
                np.tile(one.equal_to, T),
                sp.vstack([sp.kron(eye, one.within), change, -change], format="csr"),
                np.concatenate([np.tile(one.at_most, T), np.tile(self.ramp_mw[ramped], 2 * T)]),
                np.append(np.tile(one.kind, T), np.full(2 * T * len(ramped), Limit.RAMP)),
                np.append(np.tile(one.subject, T), np.tile(ramped, 2 * T)),
            )
        return self._programs[T]
