"""The order in which the splitting solver keeps controls and constraints, so that its matrices are block diagonal."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcore.errors import SolverError
from flexcore.problems.matrices import entries_per_row, first_entries
from flexcore.solvers.constraints import Constraints
from flexcore.solvers.scaling import ScaledProblem

MAX_STACK_ENTRIES = 5e7
SIMILAR_SIZE = 2  # blocks are padded to a common size where the largest has at most this many times as many controls


class Layout:
    """Gives each control a slot, which is its row of X, and each constraint a slot, which is its row of Y = A X.

    A block is a set of controls that a device's own constraints tie together, with those constraints. Blocks of similar
    size are padded to a common one and form a stack, so that one call to numpy multiplies them all. In slots,

        A = [ I                ]    controls that have only bounds,
            [    A_1           ]    each block: the identity for its bounds, above its other constraints,
            [         A_2  ... ]
            [ C                ]    the constraints that couple devices.

    Parameters
    ----------
    periods : (T,) array of bool
        The periods whose rows of D are kept.

    Attributes
    ----------
    constraints : Constraints
        All that are enforced: the bounds, the local and the coupling constraints, in that order.
    control_slot : (n,) array of int
    constraint_slot : (len(constraints),) array of int
    lone_count : int
        The number of controls that have only bounds.
    control_slots, device_slots : int
        The number of slots for controls, and for constraints other than C. Both include padding.
    stacks : list of (blocks, constraints, controls) arrays
    C : (coupling constraints, control_slots) sparse matrix
    D : (periods, control_slots) sparse matrix
    tolerance_controls, tolerance_bounds : arrays of int
        The slots of the controls that are not dispatchable, and of their bounds.
    """

    def __init__(self, scaled: ScaledProblem, periods: np.ndarray) -> None:
        local = scaled.local
        n = len(scaled.free)
        self.constraints: Constraints = scaled.bounds + local
        self.control_slot = np.empty(n, dtype=int)
        self.constraint_slot = np.empty(len(self.constraints), dtype=int)

        first_control, _ = first_entries(local.A, np.arange(len(local)))
        control_block = _label_blocks(scaled, first_control)
        local_block = control_block[first_control]
        lone = np.flatnonzero(~np.isin(control_block, local_block))
        self.lone_count = len(lone)
        self.control_slot[lone] = self.constraint_slot[lone] = np.arange(len(lone))
        self.control_slots = len(lone)
        self.device_slots = len(lone)

        self.stacks: list[np.ndarray] = []
        entries = local.A.tocoo()
        block_size = np.bincount(control_block)
        remaining = np.unique(local_block)
        while len(remaining):
            similar = SIMILAR_SIZE * block_size[remaining] >= block_size[remaining].max()
            self._add_stack(remaining[similar], control_block, local_block, entries)
            remaining = remaining[~similar]

        self.D = self._with_columns_in_slots(scaled.D[np.flatnonzero(periods)])
        self.C = sp.csr_array((0, self.control_slots))
        self.tolerance_controls = self.control_slot[~scaled.dispatchable]
        self.tolerance_bounds = self.bound_slot[~scaled.dispatchable]

    def _add_stack(
        self, blocks: np.ndarray, control_block: np.ndarray, local_block: np.ndarray, entries: sp.coo_array
    ) -> None:
        """Give the next slots to these `blocks`, and fill their stack from the `entries` of the local constraints."""
        controls = np.flatnonzero(np.isin(control_block, blocks))
        constraints = np.flatnonzero(np.isin(local_block, blocks))
        control_layer = np.searchsorted(blocks, control_block[controls])
        constraint_layer = np.searchsorted(blocks, local_block[constraints])
        column = _rank_in_group(control_layer)
        width = column.max() + 1
        row = width + _rank_in_group(constraint_layer)  # below the bounds
        height = row.max() + 1
        if len(blocks) * width * height > MAX_STACK_ENTRIES:
            raise SolverError("its devices are too unequal in size")

        bound_slot, local_slot = np.split(self.constraint_slot, [len(self.control_slot)])  # views
        self.control_slot[controls] = self.control_slots + control_layer * width + column
        bound_slot[controls] = self.device_slots + control_layer * height + column
        local_slot[constraints] = self.device_slots + constraint_layer * height + row

        stack = np.zeros((len(blocks), height, width))
        stack[:, :width] = np.eye(width)
        inside = np.isin(local_block, blocks)[entries.row]
        entry_layer, entry_row = np.divmod(local_slot[entries.row[inside]] - self.device_slots, height)
        entry_column = (self.control_slot[entries.col[inside]] - self.control_slots) % width
        stack[entry_layer, entry_row, entry_column] = entries.data[inside]

        self.stacks.append(stack)
        self.control_slots += len(blocks) * width
        self.device_slots += len(blocks) * height

    @property
    def size(self) -> int:
        """The number of slots for constraints."""
        return self.device_slots + int(self.C.shape[0])

    @property
    def coupling_slots(self) -> slice:
        return slice(self.device_slots, None)

    @property
    def bound_slot(self) -> np.ndarray:
        """(n,): the slot of each control's bounds."""
        return self.constraint_slot[: len(self.control_slot)]

    def add_coupling(self, constraints: Constraints) -> None:
        """Append constraints to C."""
        self.constraint_slot = np.append(self.constraint_slot, self.size + np.arange(len(constraints)))
        self.constraints += constraints
        self.C = sp.vstack([self.C, self._with_columns_in_slots(constraints.A)], format="csr")

    def by_slot(self, values: np.ndarray, padding: float) -> np.ndarray:
        """Values for `constraints`, each moved to its slot."""
        placed = np.full((self.size, *values.shape[1:]), padding, dtype=values.dtype)
        placed[self.constraint_slot] = values
        return placed

    def by_stack(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """For each stack, a view (blocks, constraints, ...) of `values`, which are by constraint slot."""
        first = self.lone_count
        for stack in self.stacks:
            count, height, _ = stack.shape
            yield values[first : first + count * height].reshape(count, height, *values.shape[1:])
            first += count * height

    def whole_blocks(self, marked: np.ndarray) -> np.ndarray:
        """The `marked` constraint slots, and all others of a block that has one of them."""
        marked = marked.copy()
        for in_stack in self.by_stack(marked):
            in_stack |= in_stack.any(axis=1, keepdims=True)
        return marked

    def _with_columns_in_slots(self, A: sp.csr_array) -> sp.csr_array:
        return sp.csr_array((A.data, self.control_slot[A.indices], A.indptr), shape=(A.shape[0], self.control_slots))


def _label_blocks(scaled: ScaledProblem, first_control: np.ndarray) -> np.ndarray:
    """A label (n,) for each control's block, given the first control of each local constraint.

    A device is one block if it has one control a period and no error moves its constraints. Other devices fall apart
    into the sets of controls that their constraints tie together, often one for each period.
    """
    local = scaled.local
    _, device = np.unique(scaled.device, return_inverse=True)
    controls_and_constraints = sp.block_array([[None, abs(local.A).T], [abs(local.A), None]])
    _, component = connected_components(controls_and_constraints)

    falls_apart = np.zeros(device.max(initial=0) + 1, dtype=bool)
    moved_by_errors = entries_per_row(local.theta) > 0
    falls_apart[device[first_control[moved_by_errors]]] = True
    device_and_period = device * (scaled.problem.T + 1) + scaled.period
    shares_period = np.bincount(device_and_period)[device_and_period] > 1
    falls_apart[device[shares_period]] = True
    return np.where(falls_apart[device], len(falls_apart) + component[: len(device)], device)


def _rank_in_group(group: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier entries have the same value."""
    order = np.argsort(group, kind="stable")
    in_order = group[order]
    rank = np.empty(len(group), dtype=int)
    rank[order] = np.arange(len(group)) - np.searchsorted(in_order, in_order)
    return rank
