"""What an AC power flow needs of a transmission case, beside what its dispatch does."""

import hashlib
from dataclasses import dataclass, fields, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class AcGrid:
    """The AC data of a case's branches, buses and generators. Admittances are in MVA at 1 p.u.

    Attributes
    ----------
    branch_mva : (branches, 4) array
        The admittances [y_ff, y_ft, y_tf, y_tt], with which I_f = y_ff V_f + y_ft V_t and I_t = y_tf V_f + y_tt V_t.
    rating_mva : (branches,) array
    rates_current : bool
        Whether a rating limits the current, as in pandapower, or the apparent power, as in MATPOWER.
    shunt_mva : (buses,) array
    load_mvar, fixed_mvar : (buses,) arrays
        The reactive demand that a profile scales, and that which it does not.
    gen_mvar : (generators,) array
        The reactive power of a generator that holds no voltage.
    held_pu : (generators,) array
        The voltage at which a generator holds its bus, or NaN.
    slack_rad : (generators,) array
        The angle at which a slack generator holds its bus, or NaN.
    errors, notes : tuples of str
        For the user of a scenario that asks for the AC flow.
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
    errors: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def part(self, buses: np.ndarray, branches: np.ndarray, gens: np.ndarray) -> "AcGrid":
        """The data of these buses, branches and generators alone."""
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
        """A hash of the arrays, rounded to nine digits so that it is the same on every machine."""
        values = [getattr(self, field.name) for field in fields(self)]
        arrays = [value for value in values if isinstance(value, np.ndarray)]
        numbers = np.concatenate([np.append(array.real, array.imag) for array in arrays])
        text = " ".join(f"{number + 0:.9g}" for number in numbers)  # adding 0 turns -0.0 into 0.0
        return hashlib.sha256(text.encode()).hexdigest()
