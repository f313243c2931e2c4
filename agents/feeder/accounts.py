"""What a step cost the feeder's devices, as it happened and on average over the errors."""

import numpy as np

from flexcore.devices.building import Building
from tdflex.agents.feeder.simulation import Outcome
from tdflex.agents.messages.schema import Account, Accounts

SPARE_SAMPLES = 3  # beyond the unknowns of the fit, below which it would fit noise


def accounts(outcome: Outcome, zeta: np.ndarray, dispatch_mw: float) -> Accounts:
    """Errors have a mean of zero, so a straight line through the drawn samples gives each mean at zero. That takes
    out nearly all of the samples' luck.
    """
    done, solved = outcome.done, outcome.flows.converged
    buildings = [isinstance(device, Building) for device in outcome.model.devices]
    p0_mw = np.where(solved, outcome.flows.p0_mw, dispatch_mw)
    totals = [each.sum(axis=1) for each in (done.gained_mwh, done.wear, done.discomfort)]
    values = np.column_stack([*totals, p0_mw, done.p_mw[:, buildings].sum(axis=1)])
    drawn = 1 + np.flatnonzero(solved[1:])
    if len(drawn) >= zeta.shape[1] + 1 + SPARE_SAMPLES:
        terms = np.column_stack([np.ones(len(drawn)), zeta[drawn]])
        fit = np.linalg.lstsq(terms, values[drawn])[0]
        left = np.sqrt(np.square(values[drawn] - terms @ fit).sum(axis=0) / (len(drawn) - terms.shape[1]))
        expected, error, spread = fit[0], left / np.sqrt(len(drawn)), values[drawn].std(axis=0)
    else:
        expected, spread = values.mean(axis=0), values.std(axis=0, ddof=int(len(values) > 1))
        error = spread / np.sqrt(len(values))
    parts = (
        Account(**dict(zip(Account.model_fields, each, strict=True))) for each in (values[0], expected, error, spread)
    )
    indoor_c = float(done.state[0, buildings].mean()) if any(buildings) else None
    return Accounts(**dict(zip(("realized", "expected", "error", "spread"), parts, strict=True)), indoor_c=indoor_c)
