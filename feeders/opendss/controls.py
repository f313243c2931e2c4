"""An OpenDSS feeder's RegControls and CapControls, as they act in OpenDSS's static control mode."""

from collections import Counter

from tdflex.feeders.grid.controls import Control
from tdflex.feeders.opendss.actuators import Actuator, Tap
from tdflex.feeders.opendss.admittance_fit import fit_admittance_changes
from tdflex.feeders.opendss.capacitors import read_bank, read_capacitor
from tdflex.feeders.opendss.control_context import ControlContext, NotModelled
from tdflex.feeders.opendss.measurements import Measurements
from tdflex.feeders.opendss.names import FROZEN_CONTROLS, NamesByClass, class_of, display_name, quoted
from tdflex.feeders.opendss.regulators import read_regulator, read_tap
from tdflex.feeders.opendss.session import Session


def read_controls(
    session: Session, names: NamesByClass, measurements: Measurements, notes: list[str]
) -> tuple[tuple[Control, ...], tuple[Actuator, ...]]:
    """The controls that tdflex can represent, and the actuator of each.

    If there are any, the session is left with only these enabled, and without the options that they lack in tdflex.
    """
    context = ControlContext(session, measurements)
    actuators = _read_actuators(context, names)
    controls_on = Counter(actuator.element for actuator in actuators.values())
    unshared = [actuator for actuator in actuators.values() if controls_on[actuator.element] == 1]
    conductor_of = measurements.case.topology.conductor_of
    measurements.changes = fit_admittance_changes(session, unshared, measurements.elements, conductor_of)

    # A sensor may be on an element that another control moves. So a first pass finds which controls are kept, and a
    # second builds their sensors with that knowledge.
    kept = {name: actuators[name] for name in _read_each(context, actuators, controls_on)}
    measurements.moved_by = {actuator.element: display_name(name) for name, actuator in kept.items()}
    controls = _read_each(context, kept, controls_on)

    notes += context.notes()
    if controls:
        _match_session(context, names, controls)
    return tuple(controls.values()), tuple(actuators[name] for name in controls)


def _read_actuators(context: ControlContext, names: NamesByClass) -> dict[str, Actuator]:
    """What each control moves, by the control's name."""
    # MaxTapChange=0 is OpenDSS's way to fix a tap.
    moving_regulators = [name for name in names["regcontrol"] if int(context.session.text(name, "maxtapchange"))]
    actuators: dict[str, Actuator] = {}
    for name in moving_regulators + names["capcontrol"]:
        try:
            if class_of(name) == "regcontrol":
                actuators[name] = read_tap(context, name)
            else:
                actuators[name] = read_bank(context, name)
        except NotModelled as feature:
            context.freeze(name, feature)
    return actuators


def _read_each(
    context: ControlContext, actuators: dict[str, Actuator], controls_on: Counter[str]
) -> dict[str, Control]:
    """The controls of these actuators, without those that are frozen. `controls_on` counts each element's controls."""
    controls = {}
    for name, actuator in actuators.items():
        try:
            controls[name] = _read_control(context, name, actuator, controls_on[actuator.element])
        except NotModelled as feature:
            context.freeze(name, feature)
    return controls


def _read_control(context: ControlContext, name: str, actuator: Actuator, n_controls_on_element: int) -> Control:
    if n_controls_on_element > 1:
        raise NotModelled("a second control on one element")
    is_fitted = actuator.element in context.measurements.changes
    if isinstance(actuator, Tap):
        if not is_fitted:
            raise NotModelled("this kind of winding")
        return read_regulator(context, name, actuator)
    if not is_fitted:
        raise NotModelled("a bank of unequal steps")
    return read_capacitor(context, name, actuator)


def _match_session(context: ControlContext, names: NamesByClass, controls: dict[str, Control]) -> None:
    """Make OpenDSS's controls the same as tdflex's."""
    session = context.session
    for kind in FROZEN_CONTROLS:
        if names[kind]:
            session.run(f"Disable {kind}.*")
    for name in names["regcontrol"] + names["capcontrol"]:
        if name not in controls:
            _edit_control(session, name, "enabled=no")
        elif context.edits[name]:
            _edit_control(session, name, " ".join(context.edits[name]))


def _edit_control(session: Session, name: str, properties: str) -> None:
    """Edit a control. Editing a CapControl opens or closes its capacitor to suit the steps, so that is undone."""
    undo = []
    if class_of(name) == "capcontrol":
        capacitor = f"capacitor.{session.text(name, 'capacitor')}"
        element = session.select(capacitor)
        for phase in range(1, element.NumPhases + 1):
            switch = "Open" if element.IsOpen(1, phase) else "Close"
            undo.append(f"{switch} {quoted(capacitor)} 1 {phase}")
    session.run(f"Edit {quoted(name)} {properties}", *undo)
