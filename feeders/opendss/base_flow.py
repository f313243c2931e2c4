"""Solving an OpenDSS feeder's base flow, and holding its controls and generators where that flow leaves them."""

import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND, Pair, incidence
from tdflex.feeders.opendss.script import PROTECTION, ROOM_TO_CONVERGE, Script
from tdflex.feeders.opendss.session import Session, as_complex, quoted

DELIVERY = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
SOURCES = ("vsource", "isource")
HELD = ("generator", "pvsystem", "storage")
METERS = ("monitor", "energymeter", "sensor")
HELD_CONTROLS = {
    **dict.fromkeys(PROTECTION, "switches stay"),
    **dict.fromkeys(("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"), "power stays"),
}
CONTROLS = ("regcontrol", "capcontrol", *HELD_CONTROLS)
# Rounding in a stiff or ungrounded feeder can keep OpenDSS from the first of these.
TOLERANCES = (1e-8, 1e-7)
UNSAFE = r"[.\s,=!/]"  # in the name of a new element
MAX_REPAIRS = 10  # after each, controls may move and bring other loads to their jumps
HELD_PREFIX = "tdflex_held_"


def prepare(session: Session, script: Script, notes: list[str]) -> tuple[dict[str, list[str]], bool]:
    """Returns the circuit's elements by class, and whether its base voltages had to be guessed."""
    elements = _enabled_elements(session)
    _refuse_unsupported(session, elements)
    _check_frequency(session, script, elements["vsource"], notes)
    return elements, _complete_bases(session, script, elements, notes)


def solve_base(
    session: Session, elements: dict[str, list[str]], repair: Callable[[], bool], notes: list[str]
) -> dict[str, str]:
    """Leave the circuit solved, with only loads, sources and linear elements acting.

    `repair` tries to mend a flow that does not converge. Returns the generator that each new load stands for.
    """
    session.run(ROOM_TO_CONVERGE, "Set algorithm=normal")
    converge(session, repair)
    if np.abs(session.voltages()).max() < 1e-3:
        raise InputError(f"{session.label}: no bus has any voltage in OpenDSS; check its source's pu and basekv")
    _note_opened(session, elements, notes)
    before = dict(zip(session.circuit.YNodeOrder, session.voltages(), strict=False))
    commands = {name: held(session, name) for kind in HELD for name in elements[kind]}
    holding = [text for texts in commands.values() for text in texts]
    _freeze_controls(session, elements, notes)
    session.run(*holding)
    converge(session)
    _check_unmoved(session, before)
    stands_for = {text.split()[1]: name for name, texts in commands.items() for text in texts[1:]}
    elements["load"] += stands_for
    return stands_for


def converge(session: Session, repair: Callable[[], bool] = lambda: False) -> None:
    for _ in range(MAX_REPAIRS):
        for tolerance in TOLERANCES:
            session.run(f"Set tolerance={tolerance}", "Solve")
            if session.circuit.Solution.Converged and np.isfinite(session.voltages()).all():
                return
        if not repair():
            break
        session.run(ROOM_TO_CONVERGE)
    raise InputError(
        f"{session.label}: its power flow does not converge in OpenDSS at the stated load; check the loads' units, "
        "the impedances, and that every part has a reference to ground"
    )


def named(elements: list[str]) -> str:
    """Elements of one class, such as "load a, b"."""
    return f"{elements[0].partition('.')[0]} {listed(name.partition('.')[2] for name in elements)}"


def growth(session: Session) -> float:
    """The factor by which Set Year multiplies every load, even a fixed one."""
    solution = session.circuit.Solution
    return (1 + solution.pctGrowth / 100) ** (solution.Year - 1) if solution.Year else 1.0


def legs(nodes: list[int], n_phases: int, delta: bool) -> list[Pair]:
    """The pairs of conductors across which a load or generator works."""
    return [(nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[-1]) for k in range(n_phases)]


def constant_power(name: str, terminal: str, kv: float, kva: complex) -> str:
    """A load that draws the same power at any voltage. A Generator would turn into an impedance outside its band."""
    return (
        f'New {name} phases=1 bus1="{terminal}" kv={kv:.9g} kw={kva.real!r} kvar={kva.imag!r} model=1 status=fixed '
        "vlowpu=0.001 vminpu=0.002 vmaxpu=1000"
    )


def _enabled_elements(session: Session) -> dict[str, list[str]]:
    circuit, elements = session.circuit, defaultdict(list)
    element = circuit.ActiveCktElement
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        if element.Enabled:
            elements[name.partition(".")[0].lower()].append(name.lower())
    return elements


def _refuse_unsupported(session: Session, elements: dict[str, list[str]]) -> None:
    problems = [
        f"{named(names)}: not supported; disable it, or replace it with a Load or a Generator"
        for kind, names in elements.items()
        if kind not in (*DELIVERY, *SOURCES, *HELD, *METERS, *CONTROLS, "load")
    ]
    if not elements["vsource"]:
        problems.append("no Vsource is enabled; enable the one at the substation")
    if session.circuit.Settings.CktModel:
        problems.append("it is a positive-sequence model; use the three-phase circuit, without Set CktModel")
    if session.circuit.Solution.LoadModel != 1:
        problems.append("Set LoadModel=Admittance is not supported; remove it, and give the loads model=2")
    if len(names := [name for names in elements.values() for name in names]) > len(set(names)):
        repeated = sorted({name for name in names if names.count(name) > 1})
        problems.append(f"{listed(repeated)}: defined more than once; give each element its own name")
    if problems:
        raise InputError(*(f"{session.label}: {problem}" for problem in problems))


def _complete_bases(session: Session, script: Script, elements: dict[str, list[str]], notes: list[str]) -> bool:
    """Give a base voltage to each bus that the script leaves without one. Says whether the levels are a guess."""
    session.run("MakeBusList")
    given = bases_kv(session)
    if all(given.values()):
        return False
    if (
        guessed := "voltagebases" not in script.options_set
    ):  # OpenDSS's default list would give a 4.16 kV bus a base of 12.47 kV
        ratings = sorted(_rated_kv(session, elements), reverse=True)
        levels = [kv for k, kv in enumerate(ratings) if not k or kv < 0.99 * ratings[k - 1]]
        session.run(f"Set voltagebases=[{' '.join(f'{kv:.6g}' for kv in levels)}]")
        notes.append(
            f"bus {listed(bus for bus, kv in given.items() if not kv)}: no base voltage, so the nearest rating of a "
            f"source or winding ({listed(f'{kv:.4g}' for kv in levels)} kV)"
        )
    session.run("CalcVoltageBases")
    changed = [bus for bus, kv in bases_kv(session).items() if given.get(bus) and given[bus] != kv]
    session.run(*(f'SetkVBase bus="{bus}" kvln={given[bus]!r}' for bus in changed))
    return guessed


def _check_frequency(session: Session, script: Script, sources: list[str], notes: list[str]) -> None:
    """A source gives no voltage at any frequency but its own."""
    own_hz = [session.numbers(name, "frequency")[0] for name in sources]
    if session.circuit.Solution.Frequency not in own_hz and own_hz[0] in script.frequencies_hz:
        session.run(f"Set frequency={own_hz[0]!r}")
    if (solved_hz := session.circuit.Solution.Frequency) not in own_hz:
        raise InputError(
            f"{session.label}: its source is at {own_hz[0]:g} Hz but is solved at {solved_hz:g} Hz, so it has no "
            f"voltage; add Set DefaultBaseFrequency={own_hz[0]:g} before New Circuit"
        )
    if others := [f"frequency={hz:g}" for hz in script.frequencies_hz if hz != solved_hz]:
        notes.append(f"{listed(dict.fromkeys(others))}: ignored, so it is solved at its source's {solved_hz:g} Hz")
    if solved_hz in script.frequencies_hz and "defaultbasefrequency" not in script.options_set and solved_hz != 60:
        notes.append(
            f"it is solved at {solved_hz:g} Hz, and OpenDSS takes reactances with no basefreq as stated at 60 Hz; if "
            f"they are not, add Set DefaultBaseFrequency={solved_hz:g} before New Circuit"
        )


def _note_opened(session: Session, elements: dict[str, list[str]], notes: list[str]) -> None:
    for kind in PROTECTION:
        opened = []
        for name in elements[kind]:
            switched = session.select(session.ask(name, "switchedobj") or session.ask(name, "monitoredobj"))
            if any(switched.IsOpen(terminal + 1, 0) for terminal in range(switched.NumTerminals)):
                opened.append(name)
        if opened:
            notes.append(f"{named(opened)}: open in the base flow, as written or by acting; check its rating and state")


def bases_kv(session: Session) -> dict[str, float]:
    """Each bus's line-to-neutral base voltage, or zero."""
    circuit, bases = session.circuit, {}
    bus = circuit.ActiveBus
    for number, name in enumerate(circuit.AllBusNames):
        circuit.SetActiveBusi(number)
        bases[name] = bus.kVBase
    return bases


def windings(session: Session, name: str) -> list[tuple[float, float]]:
    """The rated kV and kVA of each winding."""
    kvs, kvas = (session.ask(name, key).strip("[] ").replace(",", " ").split() for key in ("kvs", "kvas"))
    return [(float(kv), float(kva)) for kv, kva in zip(kvs, kvas, strict=True)]


def _rated_kv(session: Session, elements: dict[str, list[str]]) -> set[float]:
    """The line-to-line voltage of each system that a source or winding belongs to."""
    element, levels = session.circuit.ActiveCktElement, set()
    for name in elements["vsource"] + elements["transformer"] + elements["autotrans"]:
        is_source = name.startswith("vsource")
        kvs = [float(session.ask(name, "basekv"))] if is_source else [kv for kv, _ in windings(session, name)]
        session.circuit.SetActiveElement(name)
        for kv, nodes in zip(kvs, np.reshape(element.NodeOrder, (element.NumTerminals, -1)), strict=False):
            to_neutral = element.NumPhases == 1 and np.isin(nodes, (1, 2, 3)).sum() < 2
            levels.add(kv * 3**0.5 if to_neutral else kv)
    return levels


def _freeze_controls(session: Session, elements: dict[str, list[str]], notes: list[str]) -> None:
    circuit = session.circuit
    if circuit.Solution.ControlMode != -1:
        notes += [
            f"{named(elements[kind])}: not modelled, so {effect} as in the base flow"
            for kind, effect in HELD_CONTROLS.items()
            if elements[kind]
        ]
    elif controls := [name for kind in CONTROLS for name in elements[kind]]:
        notes.append(f"{listed(controls)}: the feeder sets controlmode=off, so their settings stay as written")
        elements.update({kind: [] for kind in CONTROLS})
    session.run("Set controlmode=off")


def held(session: Session, name: str) -> list[str]:
    """Commands that replace a generator or load by constant powers, which draw the same currents in the last flow."""
    circuit = session.circuit
    delta = session.ask(name, "conn").lower() in ("delta", "ll")
    circuit.SetActiveElement(name)
    element = circuit.ActiveCktElement
    volts, amps = as_complex(element.Voltages), as_complex(element.Currents)
    pairs = legs(list(range(volts.size)), element.NumPhases, delta)
    across = incidence(pairs, volts.size).toarray()
    u = across @ volts
    commands = [f"Disable {quoted(name)}"]
    if not (live := np.abs(u) > 1e-3).any():
        return commands
    # A delta's terminals hide the current that circulates in it, so take the legs nearest to equal shares.
    through = np.where(live, (volts @ amps.conj() / live.sum() / np.where(live, u, 1)).conj(), 0)
    through += np.linalg.lstsq(across.T, amps - across.T @ through)[0]
    bus, nodes = element.BusNames[0].partition(".")[0], element.NodeOrder
    for k in np.flatnonzero(live):
        terminal = f"{bus}.{nodes[pairs[k][0]]}.{nodes[pairs[k][1]]}"
        load = f"load.{HELD_PREFIX}{re.sub(UNSAFE, '_', name)}_{k + 1}"
        kva = complex(u[k] * through[k].conj()) / 1e3 / growth(session)
        commands.append(constant_power(load, terminal, abs(u[k]) / 1e3, kva))
    return commands


def _check_unmoved(session: Session, before: dict[str, complex]) -> None:
    names, bases = session.circuit.YNodeOrder, bases_kv(session)
    gaps_pu = [
        abs(volts - before.get(name, volts)) / (1e3 * bases[name.rpartition(".")[0].lower()] or np.inf)
        for name, volts in zip(names, session.voltages()[:GROUND], strict=True)
    ]
    if max(gaps_pu) > 1e-5:
        raise InputError(
            f"{session.label}: holding its controls and generators moves node {names[np.argmax(gaps_pu)].lower()} by "
            f"{max(gaps_pu):.2g} p.u., so its base flow is not steady; give the generators model=1 and a fixed kvar"
        )
