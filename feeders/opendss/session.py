"""A private OpenDSS context, and the record of the commands that built its circuit."""

import os
import re
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path

import dss
import numpy as np
from dss.ICktElement import ICktElement
from dss.ITransformers import ITransformers

from flexcore.errors import InputError
from tdflex.feeders.opendss.names import class_of, own_name
from tdflex.feeders.opendss.script import Command, Script, parse_script

# For each class that can read its points from a file, the properties that hold them.
POINT_PROPERTIES = {
    "loadshape": ("hour", "mult", "qmult"),
    "tshape": ("hour", "temp"),
    "priceshape": ("hour", "price"),
    "growthshape": ("year", "mult"),
    "xycurve": ("xarray", "yarray"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
_FILE_PARAMETER = re.compile(r'\b(?:csv|sng|dbl|pqc)\w*="[^"]*"')


class Session:
    """One OpenDSS context with one circuit.

    Running the commands in `record` in any OpenDSS gives the same circuit, with no other file. `label` names the feeder
    in errors. OpenDSS's interface reads and sets whichever element was selected last, so the order of calls matters.
    """

    def __init__(self, label: str) -> None:
        self.label = label
        self.record: list[str] = []
        folder = Path.cwd()
        self.dss = dss.DSS.NewContext()
        os.chdir(folder)  # a new context moves the process to the folder in which OpenDSS was imported
        self.dss.AllowForms = False
        self.circuit = self.dss.ActiveCircuit
        # The library keeps every context alive, and with it the circuit's memory.
        finalizer = weakref.finalize(self, self.dss.ClearAll)
        finalizer.atexit = False

    def parse(self, master: Path) -> Script:
        """Parse a master file without running it."""
        executive = self.dss.Executive
        command_names = [executive.Command(k + 1).lower() for k in range(executive.NumCommands)]
        option_names = [executive.Option(k + 1).lower() for k in range(executive.NumOptions)]
        return parse_script(master, command_names, option_names)

    def read(self, master: Path) -> Script:
        """Parse a master file and run it."""
        script = self.parse(master)
        self.run_script(script.commands)
        if not self.dss.NumCircuits:
            raise InputError(f"{master}: defines no circuit; name the master file, which has the line New Circuit")
        return script

    def run(self, *texts: str) -> None:
        """Run tdflex's own commands."""
        for text in texts:
            self._run(Command(text, self.label))

    def run_script(self, commands: Iterable[Command]) -> None:
        """Run a user's commands. Output that one of them asks for in some unforeseen way goes to a scratch folder."""
        with tempfile.TemporaryDirectory(prefix="tdflex-dss-", ignore_cleanup_errors=True) as scratch:
            allowed_before = self.dss.AllowChangeDir  # a setting of the whole process
            self.dss.AllowChangeDir = False
            try:
                self.dss.DataPath = scratch
                for command in commands:
                    self._run(command)
            finally:
                self.dss.AllowChangeDir = allowed_before

    def text(self, element: str, name: str) -> str:
        """One property of an element. The command `? element.name` would split an element's name at its first dot."""
        self.dss.SetActiveClass(class_of(element))
        self.dss.ActiveClass.Name = own_name(element)
        return self.circuit.ActiveDSSElement.Properties(name).Val

    def number(self, element: str, name: str) -> float:
        return float(self.text(element, name))

    def array(self, element: str, name: str) -> list[float]:
        entries = self.text(element, name).strip("[]() ").replace(",", " ").split()
        return [float(entry) for entry in entries]

    def flag(self, element: str, name: str) -> bool:
        """A property that is yes or no, or true or false."""
        return self.text(element, name).lower().startswith(("y", "t"))

    def is_delta(self, element: str) -> bool:
        """Whether a load, generator or capacitor is connected line to line."""
        return self.text(element, "conn").lower() in ("delta", "ll")

    def select(self, element: str) -> ICktElement:
        self.circuit.SetActiveElement(element)
        return self.circuit.ActiveCktElement

    def select_winding(self, transformer: str, winding: int) -> ITransformers:
        """Select one winding of a transformer. Windings count from 1."""
        transformers = self.circuit.Transformers
        transformers.Name = own_name(transformer)
        transformers.Wdg = winding
        return transformers

    def build_matrix(self) -> None:
        """Bring the admittances of changed elements up to date, and keep the voltages."""
        self.circuit.Solution.BuildYMatrix(dss.enums.YMatrixModes.WholeMatrix, False)

    def voltages(self) -> np.ndarray:
        """Complex volts at each node of `circuit.YNodeOrder`, and last a zero, so that GROUND indexes it."""
        return np.append(as_complex(self.circuit.YNodeVarray), 0)

    def _run(self, command: Command) -> None:
        if command.only_at_hz and not self._source_is_at(command.only_at_hz):
            return
        try:
            self.dss.Text.Command = command.text
        except dss.DSSException as error:
            reason = " ".join(str(error.args[-1]).split())[:300]
            raise InputError(
                f"{command.place}: OpenDSS rejects `{command.text[:60]}` ({reason}); correct the feeder so that "
                "OpenDSS runs it without errors"
            ) from error
        self.record.append(self._with_points(command) if command.loads_table else command.text)

    def _source_is_at(self, frequency_hz: float) -> bool:
        return bool(self.dss.NumCircuits) and self.number("vsource.source", "frequency") == frequency_hz

    def _with_points(self, command: Command) -> str:
        """The command's text, with the points that it has just read in place of the file's name."""
        element = self.circuit.ActiveDSSElement.Name
        kind = class_of(element).lower()
        arrays = []
        for name in POINT_PROPERTIES[kind]:
            values = self.text(element, name).strip("[]() ")
            if values:
                arrays.append(f"{name}=[{values}]")
        count_name = "numharm" if kind == "spectrum" else "npts"
        count = f"{count_name}={self.text(element, count_name)}"
        return _FILE_PARAMETER.sub(" ".join([count, *arrays]), command.text)


def as_complex(values: np.ndarray) -> np.ndarray:
    """OpenDSS gives real and imaginary parts in turn, unless the process has asked it for complex arrays."""
    return np.ravel(values, order="F").view(complex)
