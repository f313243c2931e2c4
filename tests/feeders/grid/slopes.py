import numpy as np
import pytest


def assert_slopes_match_the_engine(grid, scale, mw, rng):
    direction = rng.normal(size=(scale.size, 1))
    linear = grid.linearise(scale, mw, direction, current_axes=lambda current: np.ones((1, len(current))))
    slopes = np.hstack([linear.per_mw, linear.per_direction])
    p0_slopes = np.hstack([linear.p0_per_mw, linear.p0_per_direction])
    for k, step in enumerate(1e-3 * np.eye(mw.size + 1)):
        up, down = (grid.engine_flow(scale + s[-1] * direction[:, 0], mw + s[:-1]) for s in (step, -step))
        change = np.hstack([up.v_pu - down.v_pu, (up.current_pu - down.current_pu).real])[0] / 2e-3
        assert slopes[: len(grid.nodes), k] == pytest.approx(change[: len(grid.nodes)], abs=1e-5)
        assert slopes[:, k] == pytest.approx(change, abs=1e-4)
        assert p0_slopes[k] == pytest.approx((up.p0_mw - down.p0_mw)[0] / 2e-3, abs=1e-4)
