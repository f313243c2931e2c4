"""Turning an OpenDSS master file and its includes into one list of commands that read no script and write nothing."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, suggestion
from tdflex.feeders.opendss.names import PROTECTION
from tdflex.feeders.opendss.script_files import ScriptFiles
from tdflex.feeders.opendss.tokens import Token, abbreviates, expand, tokenize, up_to_empty_parameter


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A command that OpenDSS knows and that is in none of these sets only reports, draws or steps through time.
DEFINING_COMMANDS = _words("new edit more m ~ batchedit")
KEPT_COMMANDS = _words(
    "select enable disable open close clear calcvoltagebases setkvbase buildy init allocateloads makebuslist reduce "
    "reconductor setloadandgenkv rephase reprocessbuses var remove reset"
)
REFUSED_COMMANDS = _words("makeposseq distribute estimate capacity obfuscate newactor clone")
SOLVING_COMMANDS = _words("solve solveall")

# Options of the command Set that are dropped.
TIME_OPTIONS = _words("mode hour sec time number stepsize h harmonics random loadshapeclass")
OUTPUT_OPTIONS = _words(
    "editor tracecontrol demandinterval diverbose log recorder overloadreport voltexceptionreport showexport querylog "
    "registryupdate dssvisualizationtool showreports casename activeactor cpu parallel concatenatereports"
)
CONTROL_MODES = ("off", "static", "event", "time", "multirate")

# Properties of elements that reach outside the circuit.
PROGRAM_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")
DROPPED_PROPERTIES = ("debugtrace", "memorymapping")
FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
# A line that does not match this has none of those properties, no action= and no array in a file.
_MAY_REACH_OUTSIDE = re.compile(r"file|csv|sng|dbl|deb|act|user|shaft|dyna|mem")

RAISE_ITERATION_LIMITS = "Set maxiterations=500 maxcontroliter=500"


class Command(NamedTuple):
    """One line for OpenDSS to run."""

    text: str
    place: str  # its file and line, for errors
    loads_table: bool = False  # OpenDSS itself reads the points of a curve from a file when it runs this
    only_at_hz: float = 0.0  # unless this is zero, the command is skipped if the source has another frequency


@dataclass(frozen=True)
class Script:
    """A master file with everything that it includes."""

    commands: list[Command]
    options_set: set[str]  # the full names of the options that it passes on to Set unchanged
    frequencies_hz: list[float]  # every value that it gives to Set Frequency
    paths: list[Path]  # the files that it reads and the folders that it enters
    fingerprint: str
    notes: list[str]  # what was ignored or changed


def parse_script(master: Path, command_names: Sequence[str], option_names: Sequence[str]) -> Script:
    """Parse a master file. The names are OpenDSS's own, in the order in which it matches abbreviations."""
    parser = _Parser(command_names, option_names)
    parser.include(master, callers=())
    return parser.finish()


class _Parser:
    """Goes through a script line by line. In each method, `place` is the file and number of the line."""

    def __init__(self, command_names: Sequence[str], option_names: Sequence[str]) -> None:
        self._command_names = command_names
        self._option_names = option_names
        self._files = ScriptFiles()
        self._commands: list[Command] = []
        self._options_set: set[str] = set()
        self._frequencies_hz: list[float] = []
        self._control_mode = "static"
        self._truncated_places: list[str] = []
        self._ignored_time_options: list[str] = []

    def include(self, path: Path, callers: tuple[Path, ...]) -> None:
        """Parse one file. `callers` are the files that are already being parsed."""
        callers = (*callers, path.resolve())
        self._files.folder = path.parent
        in_block_comment = False
        for number, line in enumerate(self._files.read_text(path).split("\n"), 1):
            line = line.strip()
            if in_block_comment or line.startswith("/*"):
                in_block_comment = "*/" not in line
            elif line and not line.startswith(("!", "//")):
                self._parse_line(line, f"{path}, line {number}", callers)

    def finish(self) -> Script:
        self._disable_timed_protection(str(self._files.folder))
        return Script(
            commands=self._commands,
            options_set=self._options_set,
            frequencies_hz=self._frequencies_hz,
            paths=self._files.found,
            fingerprint=self._files.fingerprint,
            notes=self._notes(),
        )

    def _parse_line(self, whole_line: str, place: str, callers: tuple[Path, ...]) -> None:
        line = up_to_empty_parameter(whole_line)
        if line != whole_line:
            self._truncated_places.append(place)

        # Nearly every line of a large feeder is a plain definition, which saves the time of splitting it.
        lower = whole_line.lower()
        if lower.startswith(("new ", "~ ")) and not _MAY_REACH_OUTSIDE.search(lower):
            self._commands.append(Command(line, place))
            return

        tokens = tokenize(line)
        if tokens:
            self._parse_command(line, tokens, place, callers)

    def _parse_command(self, line: str, tokens: list[Token], place: str, callers: tuple[Path, ...]) -> None:
        first, *parameters = tokens
        # A line that starts with Class.name.property=value edits that element.
        verb = "edit" if first.name else expand(first.value.lower(), self._command_names)
        if verb in DEFINING_COMMANDS:
            self._define(tokens, place)
        elif verb in ("redirect", "compile"):
            name = parameters[0].value if parameters else ""
            self._redirect(name, place, callers, stay_in_its_folder=verb == "compile")
        elif verb == "cd" and parameters:
            self._files.folder = self._files.find(parameters[0].value, place, is_folder=True)
        elif verb == "set":
            self._set(parameters, place)
        elif verb in SOLVING_COMMANDS:  # kept because it moves taps, which later lines may rely on
            self._set(parameters, place)
            self._disable_timed_protection(place)
            self._commands += [Command(RAISE_ITERATION_LIMITS, place), Command("Solve", place)]
        elif verb == "clearall":
            self._commands.append(Command("Clear", place))
        elif verb in KEPT_COMMANDS:
            if verb == "var":
                self._files.variables |= {token.name: token.value for token in parameters}
            self._commands.append(Command(line, place))
        elif verb in REFUSED_COMMANDS:
            raise InputError(f"{place}: {first.value} is not supported; run it in OpenDSS, and use the saved circuit")
        elif verb not in self._command_names:
            hint = suggestion(verb, self._command_names) or "correct or remove the line"
            raise InputError(f"{place}: OpenDSS has no command {first.value[:40]}; {hint}")

    def _redirect(self, name: str, place: str, callers: tuple[Path, ...], stay_in_its_folder: bool) -> None:
        path = self._files.find(name, place)
        if path.resolve() in callers:
            raise InputError(f"{place}: {path.name} includes itself; remove this line")
        folder_before = self._files.folder
        self.include(path, callers)
        if not stay_in_its_folder:
            self._files.folder = folder_before

    def _define(self, tokens: list[Token], place: str) -> None:
        """Keep a command that sets an element's properties, without those that write a file or run a program."""
        texts = []
        loads_table = False
        for position, token in enumerate(tokens):
            element, _, name = token.name.rpartition(".")
            if element and position == 0:  # Class.name.property=value
                texts.append(f"Edit {element}")
                token = Token(name, token.value, token.text[len(element) + 1 :])
            if abbreviates(name, PROGRAM_PROPERTIES) and token.value.lower() not in ("", "none"):
                raise InputError(f"{place}: {name} loads a program, which tdflex does not run; use a built-in model")
            # The actions that start with s or d, such as SngSave and DblSave, and a meter's ZoneDump write files.
            writes_file = abbreviates(name, ["action"]) and token.value.lower().startswith(("s", "d", "z"))
            if writes_file or abbreviates(name, DROPPED_PROPERTIES):
                continue
            if abbreviates(name, FILE_PROPERTIES):
                path = self._files.find(token.value, place)
                self._files.read_bytes(path)  # for the fingerprint
                texts.append(f'{name}="{path.resolve()}"')
                loads_table = True
            else:
                texts.append(self._files.with_array_inlined(token, place))
        self._commands.append(Command(" ".join(texts), place, loads_table))

    def _set(self, tokens: list[Token], place: str) -> None:
        """Keep those options of Set or Solve that affect a snapshot power flow."""
        kept = []
        for token in tokens:
            if not token.name:
                raise InputError(f"{place}: {token.text} names no option; write it as option=value")
            option = expand(token.name, self._option_names)
            if option == "datapath":
                self._files.folder = self._files.find(token.value, place, is_folder=True)
            elif option in TIME_OPTIONS:
                is_snapshot_mode = option == "mode" and token.value.lower().startswith("s")
                if not is_snapshot_mode:
                    self._ignored_time_options.append(f"{option}={token.value}")
            elif option == "frequency":
                self._set_frequency(token.value, place)
            elif option == "controlmode":
                self._control_mode = expand(token.value.lower(), CONTROL_MODES)
                # The modes other than off and static wait for time to pass, and none passes in a snapshot.
                is_off = self._control_mode.startswith("o")
                kept.append(token.text if is_off else "controlmode=static")
            elif option not in OUTPUT_OPTIONS:
                self._options_set.add(option)
                kept.append(self._files.with_array_inlined(token, place))
        if kept:
            self._commands.append(Command(" ".join(["Set", *kept]), place))

    def _set_frequency(self, value: str, place: str) -> None:
        """The frequency is either the source's own, which is needed, or a harmonic's, which is not."""
        try:
            frequency_hz = float(self._files.substitute(value))
        except ValueError:
            return
        self._frequencies_hz.append(frequency_hz)
        if frequency_hz:
            self._commands.append(Command(f"Set frequency={frequency_hz!r}", place, only_at_hz=frequency_hz))

    @property
    def _protection_waits(self) -> bool:
        """Whether the control mode is "time" or "multirate", in which protection acts only as time passes."""
        return self._control_mode.startswith(("t", "m"))

    def _disable_timed_protection(self, place: str) -> None:
        """Static mode would blow at once a fuse that, in the feeder's own mode, waits for a time that never comes."""
        if self._protection_waits:
            self._commands += [Command(f"Disable {kind}.*", place) for kind in PROTECTION]

    def _notes(self) -> list[str]:
        notes = []
        if self._ignored_time_options:
            options = listed(dict.fromkeys(self._ignored_time_options))
            notes.append(f"{options}: ignored, so the base flow is one snapshot at the stated loads")
        is_off_or_static = self._control_mode.startswith(("o", "s"))
        if not is_off_or_static:
            note = f"controlmode={self._control_mode}: taps and capacitors settle in each flow, as in static mode"
            if self._protection_waits:
                note += ", but fuses, relays, reclosers and switch controls, which wait for time to pass, do not act"
            notes.append(note)
        if self._truncated_places:
            notes.append(
                f"{listed(self._truncated_places, 3)}: OpenDSS ignores what follows an empty parameter, and so does "
                "tdflex; remove the extra comma if the rest should count"
            )
        return notes
