"""Checks of a network's controls against its engine's own."""

import numpy as np
import pytest


def random_points(network, grid, count, rng, n_devices=0):
    """Complex scales with a source voltage, injections, and whole positions."""
    shape = count, network.circuit.scale_size
    scale = rng.uniform(0.2, 1.1, (count, 1)) * (rng.uniform(0.8, 1.2, shape) + 1j * rng.uniform(0.8, 1.2, shape))
    scale[:, -1] = rng.uniform(0.98, 1.02, count) * (1 + 1j)
    mw = rng.uniform(-1, 1, (count, n_devices)) * network.load_mw.mean()
    bank = grid.bank
    return scale, mw, np.clip(bank.start + rng.integers(-6, 7, (count, len(bank))), bank.lowest, bank.highest)


def assert_follows_the_engine(grid, scale, mw, positions):
    """Compare flows with the engine's, first with the controls held and then acting. Returns the acting flows."""
    for mode in ("held", "acting"):
        flows = grid.flows(scale, mw, positions, mode)
        assert flows.converged.all()
        assert not flows.hunting.any()
        for k in range(len(scale)):
            engine = grid.engine_flow(scale[k], mw[k], positions[k], acting=mode == "acting")
            assert engine.positions[0] == pytest.approx(flows.positions[k], abs=1e-4)
            assert np.abs(engine.v_pu[0] - flows.v_pu[k]).max() < 1e-6
            assert np.abs(engine.current_pu[0] - flows.current_pu[k]).max() < 1e-5
            assert engine.p0_mw[0] == pytest.approx(flows.p0_mw[k], abs=1e-5)
            assert engine.q0_mvar[0] == pytest.approx(flows.q0_mvar[k], abs=1e-5)
    return flows


def assert_ideal_slopes_match_differences(grid, scale, mw, rng):
    directions = np.zeros((scale.size, 2), dtype=complex)
    directions[:-1, 0] = rng.normal(size=scale.size - 1) + 1j * rng.normal(size=scale.size - 1)
    directions[-1, 1] = 0.1 + 0.1j

    def current_axes(current):
        return np.exp(1j * np.angle(current))[None]

    linear = grid.linearise(scale, mw, directions, current_axes=current_axes, ideal=True)
    assert linear.free.any()
    steps = 1e-3 * np.eye(mw.size + 2)
    ends = []
    for step in (steps, -steps):
        flows = grid.flows(scale + step[:, -2:] @ directions.T, mw + step[:, :-2], mode="ideal")
        taps = flows.positions[:, list(grid.bank.regulators)]
        capacitor_readings = flows.readings[:, len(grid.bank.regulators) :]
        along = (linear.current_axes.conj() * flows.current_pu).real
        ends.append(np.column_stack([flows.v_pu, along, taps, capacitor_readings, flows.p0_mw]).T)
    change = (ends[0] - ends[1]) / 2e-3
    slopes = np.hstack([linear.per_mw, linear.per_direction])
    assert slopes[: len(grid.nodes)] == pytest.approx(change[: len(grid.nodes)], abs=5e-5)
    assert slopes == pytest.approx(change[:-1], rel=1e-3, abs=5e-3)
    assert np.hstack([linear.p0_per_mw, linear.p0_per_direction]) == pytest.approx(change[-1], abs=1e-4)
