"""Checks of an OpenDSS circuit that come before its base flow."""

from collections import Counter, defaultdict

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.opendss.names import (
    CONTROLS,
    DELIVERY,
    GENERATORS,
    METERS,
    SOURCES,
    NamesByClass,
    class_of,
    display_names,
)
from tdflex.feeders.opendss.script import Script
from tdflex.feeders.opendss.session import Session

SUPPORTED_CLASSES = (*DELIVERY, *SOURCES, *GENERATORS, *METERS, *CONTROLS, "load")
LOAD_MODEL_POWER_FLOW = 1  # OpenDSS's code for Set LoadModel=PowerFlow
DEFAULT_FREQUENCY_HZ = 60


def enabled_elements(session: Session) -> NamesByClass:
    names = defaultdict(list)
    for name in session.circuit.AllElementNames:
        if session.select(name).Enabled:
            names[class_of(name).lower()].append(name.lower())
    return names


def refuse_unsupported(session: Session, names: NamesByClass) -> None:
    """Raise one error for all the elements and settings that tdflex cannot represent."""
    problems = []
    for kind, elements in names.items():
        if kind not in SUPPORTED_CLASSES:
            problems.append(
                f"{display_names(elements)}: not supported; disable it, or replace it with a Load or a Generator"
            )
    if not names["vsource"]:
        problems.append("no Vsource is enabled; enable the one at the substation")
    if session.circuit.Settings.CktModel:
        problems.append("it is a positive-sequence model; use the three-phase circuit, without Set CktModel")
    if session.circuit.Solution.LoadModel != LOAD_MODEL_POWER_FLOW:
        problems.append("Set LoadModel=Admittance is not supported; remove it, and give the loads model=2")
    counts = Counter(name for elements in names.values() for name in elements)
    repeated = sorted(name for name, count in counts.items() if count > 1)
    if repeated:
        problems.append(f"{listed(repeated)}: defined more than once; give each element its own name")
    if problems:
        raise InputError(*(f"{session.label}: {problem}" for problem in problems))


def match_source_frequency(session: Session, script: Script, sources: list[str], notes: list[str]) -> None:
    """Make sure that the circuit is solved at a source's frequency, since a source gives no voltage at any other."""
    solution = session.circuit.Solution
    sources_hz = [session.number(name, "frequency") for name in sources]
    first_hz = sources_hz[0]
    if solution.Frequency not in sources_hz and first_hz in script.frequencies_hz:
        session.run(f"Set frequency={first_hz!r}")

    solved_hz = solution.Frequency
    if solved_hz not in sources_hz:
        raise InputError(
            f"{session.label}: its source is at {first_hz:g} Hz but is solved at {solved_hz:g} Hz, so it has no "
            f"voltage; add Set DefaultBaseFrequency={first_hz:g} before New Circuit"
        )
    ignored = [f"frequency={hz:g}" for hz in script.frequencies_hz if hz != solved_hz]
    if ignored:
        notes.append(f"{listed(dict.fromkeys(ignored))}: ignored, so it is solved at its source's {solved_hz:g} Hz")
    keeps_default_base = "defaultbasefrequency" not in script.options_set
    if solved_hz in script.frequencies_hz and keeps_default_base and solved_hz != DEFAULT_FREQUENCY_HZ:
        notes.append(
            f"it is solved at {solved_hz:g} Hz, and OpenDSS takes reactances with no basefreq as stated at 60 Hz; if "
            f"they are not, add Set DefaultBaseFrequency={solved_hz:g} before New Circuit"
        )
