"""What the readers of RegControls and CapControls share."""

from collections import defaultdict
from typing import Literal

import numpy as np

from tdflex.feeders.grid.controls import Sensor
from tdflex.feeders.opendss.measurements import Measurements
from tdflex.feeders.opendss.names import class_of, display_names
from tdflex.feeders.opendss.session import Session

# The values of PTphase and CTphase that read all phases, and how each combines them.
ALL_PHASES: dict[str, Literal["mean", "min", "max"]] = {"avg": "mean", "min": "min", "max": "max"}
DEAD_SENSOR_VOLTS = 1e-6


class NotModelled(Exception):
    """Raised with the feature of a control that tdflex cannot represent. The control is then frozen."""


class ControlContext:
    """The circuit whose controls are being read, and a record of what had to be simplified in each control."""

    def __init__(self, session: Session, measurements: Measurements) -> None:
        self.session = session
        self.measurements = measurements
        self.edits: dict[str, list[str]] = defaultdict(list)  # properties to set, so that OpenDSS does as tdflex does
        self._remarks: dict[str, list[str]] = defaultdict(list)

    def simplify(self, control: str, properties: str, remark: str) -> None:
        """Record that the control is read as if it had these properties. A repeated call changes nothing."""
        if properties not in self.edits[control]:
            self.edits[control].append(properties)
        if remark not in self._remarks[control]:
            self._remarks[control].append(remark)

    def freeze(self, control: str, feature: NotModelled) -> None:
        """Record that the control is left out, which makes any earlier remark about it void."""
        part = "tap" if class_of(control) == "regcontrol" else "capacitor"
        self._remarks[control] = [f"{feature} is not modelled, so the {part} stays as in the base flow"]

    def notes(self) -> list[str]:
        """The remarks, with one note for all the controls of a class that share a remark."""
        controls_by_remark = defaultdict(list)
        for control, remarks in self._remarks.items():
            for remark in remarks:
                controls_by_remark[class_of(control), remark].append(control)
        return [f"{display_names(controls)}: {remark}" for (_, remark), controls in controls_by_remark.items()]

    def require_voltage(self, sensor: Sensor) -> Sensor:
        """Return the sensor if all its phasors are live in the base flow, and otherwise raise NotModelled."""
        volts = np.abs(sensor.phasors.base @ self.measurements.case.v_pu)
        if not (volts > DEAD_SENSOR_VOLTS).all():
            raise NotModelled("a control that reads no voltage")
        return sensor
