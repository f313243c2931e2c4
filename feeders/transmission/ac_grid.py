"""What an AC power flow needs of a transmission case, beside what its dispatch does."""

import hashlib
from dataclasses import dataclass, fields, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class AcGrid:
    """Admittances are in MVA at 1 p.u. A branch's row gives its currents: from-from, from-to, to-from and to-to.

    `held_pu` is the voltage at which a generator holds its bus, or NaN if it gives `gen_mvar` instead. A generator
    with a `slack_rad` other than NaN also holds the angle. A profile scales `load_mvar` and leaves `fixed_mvar` alone.
    `problems` and `notes` matter only to a scenario that asks for the AC flow.
    """

    branch_mva: np.ndarray
    rating_mva: np.ndarray
    rates_current: bool
    shunt_mva: np.ndarray
    load_mvar: np.ndarray
    fixed_mvar: np.ndarray
    gen_mvar: np.ndarray
    held_pu: np.ndarray
    slack_rad: np.ndarray
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def part(self, buses: np.ndarray, branches: np.ndarray, gens: np.ndarray) -> "AcGrid":
        return replace(
            self,
            branch_mva=self.branch_mva[branches],
            rating_mva=self.rating_mva[branches],
            shunt_mva=self.shunt_mva[buses],
            load_mvar=self.load_mvar[buses],
            fixed_mvar=self.fixed_mvar[buses],
            gen_mvar=self.gen_mvar[gens],
            held_pu=self.held_pu[gens],
            slack_rad=self.slack_rad[gens],
        )

    @property
    def fingerprint(self) -> str:
        """To fewer digits than machines differ in."""
        arrays = [part for field in fields(self) if isinstance(part := getattr(self, field.name), np.ndarray)]
        numbers = np.concatenate([np.append(part.real, part.imag) for part in arrays])
        return hashlib.sha256(" ".join(f"{number + 0:.9g}" for number in numbers).encode()).hexdigest()
