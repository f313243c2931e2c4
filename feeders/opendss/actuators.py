"""What OpenDSS's controls move: the tap of a winding, or the steps of a capacitor bank.

Each actuator can read its position in a session, move to a position, and give the script lines that would move it.
"""

from dataclasses import dataclass

from tdflex.feeders.opendss.names import own_name, quoted
from tdflex.feeders.opendss.session import Session


@dataclass(frozen=True)
class Tap:
    """The tap changer of one winding. Positions are OpenDSS's tap numbers, which count from the middle of the range."""

    element: str
    winding: int
    start: float  # the position in the base flow
    start_pu: float  # the tap ratio in the base flow
    step_pu: float

    def position(self, session: Session) -> float:
        tap_pu = session.select_winding(self.element, self.winding).Tap
        return self.start + (tap_pu - self.start_pu) / self.step_pu

    def move_to(self, session: Session, position: float) -> None:
        winding = session.select_winding(self.element, self.winding)
        winding.Tap = self._tap_pu(position)

    def commands(self, position: float) -> list[str]:
        return [f"Edit {quoted(self.element)} wdg={self.winding} tap={self._tap_pu(position)!r}"]

    def _tap_pu(self, position: float) -> float:
        return self.start_pu + self.step_pu * (float(position) - self.start)


@dataclass(frozen=True)
class CapacitorBank:
    """A switched bank, whose position is the number of steps in service.

    At position 0 its terminal is open, as a CapControl leaves it. In OpenDSS's calls, (1, 0) means every conductor of
    the first terminal.
    """

    element: str
    n_steps: int

    def position(self, session: Session) -> float:
        circuit = session.circuit
        circuit.Capacitors.Name = own_name(self.element)
        if circuit.ActiveCktElement.IsOpen(1, 0):
            return 0.0
        return float(sum(circuit.Capacitors.States))

    def move_to(self, session: Session, position: float) -> None:
        circuit = session.circuit
        circuit.Capacitors.Name = own_name(self.element)
        circuit.Capacitors.States = self.states(position)
        if round(position):
            circuit.ActiveCktElement.Close(1, 0)
        else:
            circuit.ActiveCktElement.Open(1, 0)

    def commands(self, position: float) -> list[str]:
        element = quoted(self.element)
        states = " ".join(map(str, self.states(position)))
        switch = "Close" if round(position) else "Open"
        return [f"Edit {element} states=[{states}]", f"{switch} {element} 1"]

    def states(self, position: float) -> list[int]:
        """For each step, 1 if it is in service at this position and 0 if not."""
        return [int(step < round(position)) for step in range(self.n_steps)]


Actuator = Tap | CapacitorBank
