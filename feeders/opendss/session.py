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

from flexcore.errors import InputError
from tdflex.feeders.opendss.script import Command, Script

# For each class that can read its points from a file, the properties that hold them.
TABLES = {
    "loadshape": ("hour", "mult", "qmult"),
    "tshape": ("hour", "temp"),
    "priceshape": ("hour", "price"),
    "growthshape": ("year", "mult"),
    "xycurve": ("xarray", "yarray"),
    "spectrum": ("harmonic", "%mag", "angle"),
}


class Session:
    """Running `record` in any OpenDSS gives the same circuit, with no other file."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.record: list[str] = []
        folder = Path.cwd()
        self.dss = dss.DSS.NewContext()
        os.chdir(folder)  # a new context moves the process to the folder in which OpenDSS was imported
        self.dss.AllowForms = False
        self.circuit = self.dss.ActiveCircuit
        # The library keeps every context alive, and with it the circuit's memory.
        weakref.finalize(self, self.dss.ClearAll).atexit = False

    def parse(self, path: Path) -> Script:
        executive = self.dss.Executive
        script = Script(
            commands=[executive.Command(k + 1).lower() for k in range(executive.NumCommands)],
            options=[executive.Option(k + 1).lower() for k in range(executive.NumOptions)],
        )
        script.include(path)
        script.finish()
        return script

    def read(self, path: Path) -> Script:
        script = self.parse(path)
        self.run_all(script.kept)
        if not self.dss.NumCircuits:
            raise InputError(f"{path}: defines no circuit; name the master file, which has the line New Circuit")
        return script

    def run(self, *texts: str) -> None:
        for text in texts:
            self._run(Command(text, self.label))

    def run_all(self, commands: Iterable[Command]) -> None:
        """Run a user's commands. Output that one of them asks for in some unforeseen way goes to a scratch folder."""
        with tempfile.TemporaryDirectory(prefix="tdflex-dss-", ignore_cleanup_errors=True) as scratch:
            allowed, self.dss.AllowChangeDir = self.dss.AllowChangeDir, False  # a setting of the whole process
            try:
                self.dss.DataPath = scratch
                for command in commands:
                    self._run(command)
            finally:
                self.dss.AllowChangeDir = allowed

    def ask(self, element: str, name: str) -> str:
        """One property. The command `? element.name` would split an element's name at its first dot."""
        kind, _, own_name = element.partition(".")
        self.dss.SetActiveClass(kind)
        self.dss.ActiveClass.Name = own_name
        return self.circuit.ActiveDSSElement.Properties(name).Val

    def numbers(self, element: str, *names: str) -> list[float]:
        return [float(self.ask(element, name)) for name in names]

    def select(self, element: str) -> ICktElement:
        self.circuit.SetActiveElement(element)
        return self.circuit.ActiveCktElement

    def build_matrix(self) -> None:
        """Bring the admittances of changed elements up to date, and keep the voltages."""
        self.circuit.Solution.BuildYMatrix(dss.enums.YMatrixModes.WholeMatrix, False)

    def voltages(self) -> np.ndarray:
        """Volts at each node of `circuit.YNodeOrder`, and last the ground's, so that GROUND indexes it."""
        return np.append(as_complex(self.circuit.YNodeVarray), 0)

    def _run(self, command: Command) -> None:
        if command.only_at_hz and not (
            self.dss.NumCircuits and self.numbers("vsource.source", "frequency") == [command.only_at_hz]
        ):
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

    def _with_points(self, command: Command) -> str:
        """The command, with the points that it has just read in place of the file's name."""
        element = self.circuit.ActiveDSSElement.Name
        kind = element.partition(".")[0].lower()
        count = "numharm" if kind == "spectrum" else "npts"
        arrays = {name: self.ask(element, name).strip("[]() ") for name in TABLES[kind]}
        points = [f"{count}={self.ask(element, count)}", *(f"{key}=[{text}]" for key, text in arrays.items() if text)]
        return re.sub(r'\b(?:csv|sng|dbl|pqc)\w*="[^"]*"', " ".join(points), command.text)


def as_complex(values: np.ndarray) -> np.ndarray:
    """OpenDSS gives real and imaginary parts in turn, unless the process has asked it for complex arrays."""
    return np.ravel(values, order="F").view(complex)


def quoted(element: str) -> str:
    """The name as a command must give it."""
    return f'"{element}"' if re.search(r"[\s,=!]|//", element) else element
