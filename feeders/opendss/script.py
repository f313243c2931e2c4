"""An OpenDSS master file and its includes as one list of commands that read no script and write nothing."""

import hashlib
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, suggestion
from tdflex.feeders.files.text import ROOT_VARIABLE, decode, read_bytes


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DEFINING = _words("new edit more m ~ batchedit")
# Commands that shape the circuit. Any other that OpenDSS knows only reports, draws, or steps through time.
KEPT = DEFINING | _words(
    "select enable disable open close clear calcvoltagebases setkvbase buildy init allocateloads makebuslist reduce "
    "reconductor setloadandgenkv rephase reprocessbuses var remove reset"
)
REFUSED = _words("makeposseq distribute estimate capacity obfuscate newactor clone")
SOLVING = _words("solve solveall")
TIME_OPTIONS = _words("mode hour sec time number stepsize h harmonics random loadshapeclass")
OUTPUT_OPTIONS = _words(
    "editor tracecontrol demandinterval diverbose log recorder overloadreport voltexceptionreport showexport querylog "
    "registryupdate dssvisualizationtool showreports casename activeactor cpu parallel concatenatereports"
)
PROTECTION = ("relay", "recloser", "fuse", "swtcontrol")
ROOM_TO_CONVERGE = "Set maxiterations=500 maxcontroliter=500"

_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_TOKEN = re.compile(rf"(?P<comment>!|//)|(?P<first>{_VALUE})(?:\s*(?P<equals>=)\s*(?P<second>{_VALUE})?)?")
_EMPTY_PARAMETER = re.compile(r"[,=]\s*,")
_NEEDS_A_LOOK = re.compile(r"file|csv|sng|dbl|deb|act|user|shaft|dyna|mem")


class Command(NamedTuple):
    """`place` is its file and line. If it `loads_table`, OpenDSS itself reads a curve from a file when it runs.

    With `only_at_hz` it is skipped unless the source has that frequency.
    """

    text: str
    place: str
    loads_table: bool = False
    only_at_hz: float = 0.0


class Token(NamedTuple):
    """A parameter. `name` is in lower case, and empty when it is given by position."""

    name: str
    value: str
    text: str


@dataclass
class Script:
    """`commands` and `options` are OpenDSS's own, in the order in which it matches abbreviations."""

    commands: Sequence[str]
    options: Sequence[str]
    kept: list[Command] = field(default_factory=list)
    options_set: set[str] = field(default_factory=set)
    frequencies_hz: list[float] = field(default_factory=list)
    found: list[Path] = field(default_factory=list)
    _control_mode: str = "static"
    _cut_short: list[str] = field(default_factory=list)
    _time_settings: list[str] = field(default_factory=list)
    _variables: dict[str, str] = field(default_factory=dict)
    _contents: list[bytes] = field(default_factory=list)
    _folder: Path = Path()

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(self._contents)).hexdigest()

    @property
    def notes(self) -> list[str]:
        notes = []
        if settings := listed(dict.fromkeys(self._time_settings)) if self._time_settings else "":
            notes.append(f"{settings}: ignored, so the base flow is one snapshot at the stated loads")
        if not self._control_mode.startswith(("o", "s")):
            waiting = ", but fuses, relays, reclosers and switch controls, which wait for time to pass, do not act"
            notes.append(
                f"controlmode={self._control_mode}: taps and capacitors settle in each flow, as in static mode"
                + waiting * self._control_mode.startswith(("t", "m"))
            )
        if self._cut_short:
            notes.append(
                f"{listed(self._cut_short, 3)}: OpenDSS ignores what follows an empty parameter, and so does tdflex; "
                "remove the extra comma if the rest should count"
            )
        return notes

    def include(self, path: Path, callers: tuple[Path, ...] = ()) -> None:
        callers = (*callers, path.resolve())
        self._folder = path.parent
        in_comment = False
        for number, line in enumerate(self._text(path).split("\n"), 1):
            line = line.strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif line and not line.startswith(("!", "//")):
                self._take(line, f"{path}, line {number}", callers)

    def _take(self, line: str, place: str, callers: tuple[Path, ...]) -> None:
        lower = line.lower()
        if _EMPTY_PARAMETER.search(line) and (cut := _up_to_empty_parameter(line)) != line:
            self._cut_short.append(place)
            line = cut
        if lower.startswith(("new ", "~ ")) and not _NEEDS_A_LOOK.search(lower):  # nearly every line of a large feeder
            self.kept.append(Command(line, place))
            return
        if not (tokens := _tokens(line)):
            return
        head, *rest = tokens
        verb = "edit" if head.name else _expand(head.value.lower(), self.commands)  # Class.name.property=value
        if verb in DEFINING:
            self._define(tokens, place)
        elif verb in ("redirect", "compile"):
            path, folder = self._find(rest[0].value if rest else "", place), self._folder
            if path.resolve() in callers:
                raise InputError(f"{place}: {path.name} includes itself; remove this line")
            self.include(path, callers)
            if verb == "redirect":  # whereas Compile stays in the included file's folder
                self._folder = folder
        elif verb == "cd" and rest:
            self._folder = self._find(rest[0].value, place, folder=True)
        elif verb == "set" or verb in SOLVING:
            self._set(rest, place)
            if verb in SOLVING:  # it moves taps, which later lines may rely on
                self._hold_protection(place)
                self.kept += [Command(ROOM_TO_CONVERGE, place), Command("Solve", place)]
        elif verb in KEPT or verb == "clearall":
            if verb == "var":
                self._variables |= {token.name: token.value for token in rest}
            self.kept.append(Command("Clear" if verb == "clearall" else line, place))
        elif verb in REFUSED:
            raise InputError(f"{place}: {head.value} is not supported; run it in OpenDSS, and use the saved circuit")
        elif verb not in self.commands:
            hint = suggestion(verb, self.commands) or "correct or remove the line"
            raise InputError(f"{place}: OpenDSS has no command {head.value[:40]}; {hint}")

    def finish(self) -> None:
        self._hold_protection(str(self._folder))

    def _hold_protection(self, place: str) -> None:
        """Static mode would blow at once a fuse that, in the feeder's own mode, waits for a time that never comes."""
        if self._control_mode.startswith(("t", "m")):
            self.kept += [Command(f"Disable {kind}.*", place) for kind in PROTECTION]

    def _set(self, tokens: list[Token], place: str) -> None:
        kept = []
        for token in tokens:
            if not token.name:
                raise InputError(f"{place}: {token.text} names no option; write it as option=value")
            option = _expand(token.name, self.options)
            if option == "datapath":
                self._folder = self._find(token.value, place, folder=True)
            elif option in TIME_OPTIONS:
                if not (option == "mode" and token.value.lower().startswith("s")):
                    self._time_settings.append(f"{option}={token.value}")
            elif option == "frequency":  # either that of a source which differs from the default, or a harmonic's
                with suppress(ValueError):
                    self.frequencies_hz.append(hz := float(self._variables.get(token.value.lower(), token.value)))
                    self.kept += [Command(f"Set frequency={hz!r}", place, only_at_hz=hz)] if hz else []
            elif option == "controlmode":
                self._control_mode = _expand(token.value.lower(), ("off", "static", "event", "time", "multirate"))
                # The other modes wait for time to pass.
                kept.append(token.text if self._control_mode.startswith("o") else "controlmode=static")
            elif option not in OUTPUT_OPTIONS:
                self.options_set.add(option)
                kept.append(self._inlined(token, place))
        if kept:
            self.kept.append(Command(" ".join(["Set", *kept]), place))

    def _define(self, tokens: list[Token], place: str) -> None:
        texts, loads_table = [], False
        for token in tokens:
            owner, _, name = token.name.rpartition(".")
            if owner and token is tokens[0]:
                texts.append(f"Edit {owner}")
                token = Token(name, token.value, token.text[len(owner) + 1 :])
            if _abbreviates(name, "usermodel", "shaftmodel", "dynadll") and token.value.lower() not in ("", "none"):
                raise InputError(f"{place}: {name} loads a program, which tdflex does not run; use a built-in model")
            saves = _abbreviates(name, "action") and token.value.lower().startswith(("s", "d", "z"))
            if saves or _abbreviates(name, "debugtrace", "memorymapping"):
                continue
            if _abbreviates(name, "csvfile", "sngfile", "dblfile", "pqcsvfile"):
                path = self._find(token.value, place)
                self._bytes(path)
                texts.append(f'{name}="{path.resolve()}"')
                loads_table = True
            else:
                texts.append(self._inlined(token, place))
        self.kept.append(Command(" ".join(texts), place, loads_table))

    def _inlined(self, token: Token, place: str) -> str:
        """The parameter, with an array such as (file=day.csv col=2) written out."""
        if not re.match(r"\s*(sng|dbl)?file\s*=", token.value, re.IGNORECASE):
            return token.text
        source, *options = _tokens(token.value)
        path = self._find(source.value, place)
        try:
            if source.name == "file":
                column = next((int(option.value) for option in options if option.name.startswith("c")), 1)
                header = any(option.name[:1] == "h" and option.value[:1] in "yYtT" for option in options)
                rows = [row.strip() for row in self._text(path).split("\n")[header:] if row.strip()]
                values = [re.split(r"\s*,\s*|\s+", row)[column - 1] for row in rows]
            else:
                numbers = np.frombuffer(self._bytes(path), "<f4" if source.name == "sngfile" else "<f8")
                values = [repr(number) for number in numbers.tolist()]
        except (IndexError, ValueError) as error:
            raise InputError(
                f"{place}: {path.name} does not hold the array that this line asks for; check it"
            ) from error
        return f"{token.name}{'=' if token.name else ''}[{' '.join(values)}]"

    def _find(self, name: str, place: str, folder: bool = False) -> Path:
        """The file as Windows would find it: with either kind of slash, and in any letter case."""
        name = self._variables.get(name.lower(), name).strip().replace("\\", "/")
        if name.startswith("/"):
            name = os.environ.get(ROOT_VARIABLE, "") + name
        for spelling in (name, name + ".dss"):
            path = self._folder
            for part in Path(spelling).parts:
                if not (path / part).exists() and path.is_dir():
                    matches = sorted(other.name for other in path.iterdir() if other.name.lower() == part.lower())
                    if len(matches) > 1:
                        raise InputError(f"{place}: {name} could be {' or '.join(matches)}; write the exact name")
                    part = matches[0] if matches else part
                path /= part
            if path.is_dir() if folder else path.is_file():
                self.found.append(path)
                return path
        kind = "folder" if folder else "file"
        raise InputError(f"{place}: no {kind} {name} in {self._folder}; correct the name, relative to that folder")

    def _bytes(self, path: Path) -> bytes:
        data = read_bytes(path)
        self._contents.append(hashlib.sha256(data.replace(b"\r\n", b"\n")).digest())
        return data

    def _text(self, path: Path) -> str:
        data = self._bytes(path)
        if 0 < 100 * data.count(b"\0") < len(data):  # too few for UTF-16: EPRI's files have some at line ends
            data = data.replace(b"\0", b"")
        try:
            data.decode()
        except UnicodeDecodeError:
            if b"\0" not in data:  # most feeders are saved this way, so it deserves no warning
                data = data.removeprefix(b"\xef\xbb\xbf").decode("cp1252", errors="replace").encode()
        return decode(data, str(path))


def _tokens(line: str) -> list[Token]:
    tokens = []
    for match in _TOKEN.finditer(line):
        if match["comment"]:
            break
        name, value = (match["first"].lower(), match["second"] or "") if match["equals"] else ("", match["first"])
        if value and value[0] in "\"'([{":
            value = value[1:].removesuffix({"(": ")", "[": "]", "{": "}"}.get(value[0], value[0]))
        tokens.append(Token(name, value, match[0]))
    return tokens


def _up_to_empty_parameter(line: str) -> str:
    """OpenDSS reads no further than two commas with nothing between them, or a name with no value."""
    end, is_empty = 0, False
    for match in _TOKEN.finditer(line):
        if match["comment"]:
            break
        if end and line.count(",", end, match.start()) + is_empty > 1:
            return line[:end]
        end, is_empty = match.end(), bool(match["equals"] and not match["second"])
    return line


def _expand(word: str, names: Sequence[str]) -> str:
    return word if word in names else next((name for name in names if name.startswith(word)), word)


def _abbreviates(word: str, *names: str) -> bool:
    return len(word) >= 3 and any(name.startswith(word) for name in names)
