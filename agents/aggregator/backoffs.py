"""Back-offs: by how much the linear model's network limits are drawn in, so that an offer keeps the true ones in AC.

For each side of each constraint, an `AcCheck` gives the slack s that the offer leaves in the linear model, and the
linearisation error err: AC's worst case less the linear model's. The offer keeps the limit in AC if s >= err. So the
next back-off is a little more than err. All values are in p.u. The constants are heuristics.

The rule is `backoff_for`, and the test is `holds_in_ac`. Another rule must give more than the test asks for, or the
rounds stall. It serves ellipsoids, boxes, anchors and central control alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcore.errors import SolverError
from tdflex.agents.aggregator.ac_check import AcCheck
from tdflex.agents.aggregator.window import Window

MAX_ROUNDS = 12  # two or three are usual; back-offs that still grow by then do not converge
NEWTON_ROUNDS = 3  # in which back-offs count on the error shrinking; after them they must be safe as measured

# An offer passes with this much slack. It is more than the error, since the check may miss a little of the worst case.
PASS_FACTOR = 1.03
PASS_PU = 2e-6

# The back-off that is set. It is more again, so that the next offer passes at once.
BACKOFF_FACTOR = 1.07
BACKOFF_PU = 2e-5

# Where the error is negative, the linear model is on the safe side, and a limit may move out by this share of it.
RELAXED_SHARE = 0.7

# A back-off that exceeds what is needed by this share of the half range, and this much, is worth another solve.
EXCESS_SHARE = 0.02
EXCESS_PU = 1e-4


@dataclass(frozen=True, eq=False)
class BackOffs:
    """The back-offs of a window's network constraints, after some rounds of tightening.

    Attributes
    ----------
    pu : (T, 2, m) array
        By how much the lower limit is raised and the upper limit is lowered in the next solve.
    needed_pu : (T, 2, m) array
        What the offers that were checked last call for, whatever earlier ones did.
    may_relax : bool
        Whether a back-off may be negative. That is sound for an ellipsoid or a box, which is checked as a whole. It is
        not for the parts of a hull, as `HullMethod` explains.
    rounds : int
        How many checks they rest on.
    final : bool
        Whether those last offers can stand: they keep every limit in AC, and the back-offs have not just fallen.
    binding : bool
        Whether some network limit held those offers back.
    """

    pu: np.ndarray
    needed_pu: np.ndarray
    may_relax: bool = False
    rounds: int = 0
    final: bool = False
    binding: bool = False

    @classmethod
    def none(cls, window: Window, may_relax: bool = False) -> "BackOffs":
        zeros = np.zeros(window.backoff_shape)
        return cls(zeros, zeros, may_relax)

    @classmethod
    def from_earlier_window(cls, pu: np.ndarray, may_relax: bool) -> "BackOffs":
        """Back-offs that were measured on another offer count as the first round's."""
        return cls(pu, pu, may_relax, rounds=1)

    def tightened(self, checks: Sequence[AcCheck]) -> "BackOffs":
        """The next back-offs, given the checks of offers that were solved under these.

        What happens depends on how many `rounds` these rest on:

            0                   There are none yet, and the next are those that the checks call for.
            1                   They come from an offer with no back-offs, or from the last window, and may be too
                                large. If one that binds is, they fall to what is called for. That is done only if
                                there is one check: of a single offer, or of the only anchor that still fails.
            from then on        They only grow, which keeps the rounds from going in circles.
            from NEWTON_ROUNDS  They no longer count on the error shrinking.

        It raises SolverError if an offer still breaks a limit in round MAX_ROUNDS.
        """
        needed_pu = np.full_like(self.pu, -np.inf if self.may_relax else 0)
        binding = False
        excessive = False
        for check in checks:
            needed_pu = np.maximum(needed_pu, backoff_for(check, newton=self.rounds < NEWTON_ROUNDS))
            tolerance_pu = EXCESS_SHARE * check.half_range + EXCESS_PU
            binds = check.slack < self.pu + tolerance_pu
            binding |= bool(binds.any())
            excessive |= bool((binds & (self.pu > needed_pu + tolerance_pu)).any())

        passed = all(holds_in_ac(check) for check in checks)
        if not passed and self.rounds + 1 >= MAX_ROUNDS:
            raise SolverError(f"the offer still broke a limit in AC after {MAX_ROUNDS} rounds of tightening")

        lowered = excessive and self.rounds == 1 and len(checks) == 1
        pu = np.maximum(self.pu, needed_pu)
        if lowered or self.rounds == 0:
            pu = needed_pu
        return BackOffs(pu, needed_pu, self.may_relax, self.rounds + 1, final=passed and not lowered, binding=binding)


def holds_in_ac(check: AcCheck) -> bool:
    """Whether an offer keeps every limit in AC: its slack covers the linearisation error, with a little to spare.

    Of a negative error, the share that counts lies halfway between what a back-off takes and the whole.
    """
    covering_positive = check.error * PASS_FACTOR
    covering_negative = check.error * (1 + RELAXED_SHARE) / 2
    needed_slack = np.maximum(covering_positive, covering_negative) + PASS_PU
    return bool((check.slack >= needed_slack).all())


def backoff_for(check: AcCheck, newton: bool) -> np.ndarray:
    """The back-offs (T, 2, m) that one check calls for.

    As measured, they are

        b0 = max(BACKOFF_FACTOR err, RELAXED_SHARE err) + BACKOFF_PU.

    But a back-off b shrinks the constraint's half range r by b - s, and the error goes with r^2. So the error falls by
    k (b - s), with k = 2 err / r. With `newton`, the result solves b = b0 - k (b - s):

        b = b0 - (b0 - s) k / (1 + k).

    That step is taken only where b0 > s and 0 < k < 1.
    """
    error = check.error
    measured = np.maximum(error * BACKOFF_FACTOR, error * RELAXED_SHARE) + BACKOFF_PU
    shrinks = (error > 0) & (check.half_range > 2 * error) & newton
    k = np.where(shrinks, 2 * error / (check.half_range + 1e-12), 0)
    missing_slack = np.clip(measured - check.slack, 0, None)
    return measured - missing_slack * k / (1 + k)
