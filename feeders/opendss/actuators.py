"""What OpenDSS's controls move: a winding's tap, or a capacitor's steps. Each is set now, or by lines of a script."""

from dataclasses import dataclass

from tdflex.feeders.opendss.session import Session, quoted


@dataclass(frozen=True)
class Tap:
    """Positions are OpenDSS's tap numbers, which count from the middle of the range."""

    element: str
    winding: int
    start: float
    start_pu: float
    step_pu: float

    def put(self, session: Session, position: float) -> None:
        self._select(session)
        session.circuit.Transformers.Tap = self._tap_pu(position)

    def position(self, session: Session) -> float:
        self._select(session)
        return self.start + (session.circuit.Transformers.Tap - self.start_pu) / self.step_pu

    def commands(self, position: float) -> list[str]:
        return [f"Edit {quoted(self.element)} wdg={self.winding} tap={self._tap_pu(position)!r}"]

    def _tap_pu(self, position: float) -> float:
        return self.start_pu + self.step_pu * (float(position) - self.start)

    def _select(self, session: Session) -> None:
        session.circuit.Transformers.Name = self.element.partition(".")[2]
        session.circuit.Transformers.Wdg = self.winding


@dataclass(frozen=True)
class Steps:
    """A position is the number of steps that are in. With none, the terminal is open, as a CapControl leaves it."""

    element: str
    count: int

    def put(self, session: Session, position: float) -> None:
        circuit = session.circuit
        circuit.Capacitors.Name = self.element.partition(".")[2]
        circuit.Capacitors.States = self.states(position)
        (circuit.ActiveCktElement.Close if round(position) else circuit.ActiveCktElement.Open)(1, 0)

    def position(self, session: Session) -> float:
        circuit = session.circuit
        circuit.Capacitors.Name = self.element.partition(".")[2]
        return 0.0 if circuit.ActiveCktElement.IsOpen(1, 0) else float(sum(circuit.Capacitors.States))

    def commands(self, position: float) -> list[str]:
        states = " ".join(map(str, self.states(position)))
        return [
            f"Edit {quoted(self.element)} states=[{states}]",
            f"{'Close' if round(position) else 'Open'} {quoted(self.element)} 1",
        ]

    def states(self, position: float) -> list[int]:
        return [int(step < round(position)) for step in range(self.count)]


Actuator = Tap | Steps
