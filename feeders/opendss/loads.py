"""The loads of a solved OpenDSS circuit: the legs, power and voltage dependence of each."""

from dataclasses import dataclass
from functools import cache

from tdflex.feeders.files.error_text import refuse
from tdflex.feeders.grid.circuit import FIXED, GROUND, Pair
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Law
from tdflex.feeders.opendss.names import display_names, own_name
from tdflex.feeders.opendss.session import Session

# OpenDSS's codes for a load's status.
STATUS_VARIABLE = 0
STATUS_FIXED = 1

# OpenDSS's codes for a load's model. The remaining one, 2, is constant impedance.
CONSTANT_PQ = 1
QUADRATIC_Q = 3
EXPONENTIAL = 4
CONSTANT_CURRENT = 5
FIXED_Q = 6
FIXED_REACTANCE = 7
ZIP = 8
FIXED_KVAR_MODELS = (FIXED_Q, FIXED_REACTANCE)  # no multiplier changes their reactive power
DISCONTINUOUS_MODELS = (QUADRATIC_Q, EXPONENTIAL, FIXED_Q)  # their power jumps at vminpu and vmaxpu

HELD_PREFIX = "load.tdflex_held_"  # of the loads that `constant_power.hold_commands` makes


@dataclass(frozen=True, slots=True)
class Load:
    """One OpenDSS load, whose power is shared equally among its legs."""

    name: str
    legs: list[Pair]  # of nodes
    kva: complex  # at the rated voltage, with the load multiplier and growth
    leg_kv: float  # the rated voltage across one leg
    p_law: Law
    q_law: Law
    is_held: bool  # it is a constant power that tdflex put in the place of a generator or another load
    is_open: bool
    is_discontinuous: bool  # its power jumps at the ends of its voltage band
    owner: int = FIXED  # the entry of the circuit's scale that multiplies it


def growth_factor(session: Session) -> float:
    """The factor (1 + %growth / 100)^(year - 1) by which Set Year multiplies every load, even a fixed one."""
    solution = session.circuit.Solution
    if not solution.Year:
        return 1.0
    return (1 + solution.pctGrowth / 100) ** (solution.Year - 1)


def legs_of(nodes: list[int], n_phases: int, is_delta: bool) -> list[Pair]:
    """The two ends of each leg of a load or generator. The last of a wye's nodes is its neutral."""
    if is_delta:
        return [(nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(n_phases)]
    return [(nodes[k], nodes[-1]) for k in range(n_phases)]


def read_loads(session: Session, names: list[str], notes: list[str]) -> list[Load]:
    """Read the named loads, and raise one error for all that tdflex cannot represent."""
    load_mult = session.circuit.Solution.LoadMult
    growth = growth_factor(session)
    selected = session.circuit.Loads
    loads = []
    fixed_status = []
    problems = []
    for name in names:
        selected.Name = own_name(name)
        problems += [f"{session.label}: {name}: {problem}" for problem in _unsupported_options(session)]
        status = int(selected.Status)
        multiplier = growth * load_mult if status == STATUS_VARIABLE else growth
        load = _read_selected_load(session, name, multiplier)
        loads.append(load)
        if status == STATUS_FIXED and not load.is_held:
            fixed_status.append(name)
    refuse(problems)

    if load_mult * growth != 1:
        notes.append(f"the stated loads include the feeder's load multiplier and growth, {load_mult * growth:.6g}")
    if fixed_status:
        notes.append(
            f"{display_names(fixed_status)}: status=fixed, but a profile from the scenario scales it like any other "
            "load"
        )
    discontinuous = [load.name for load in loads if load.is_discontinuous]
    if discontinuous:
        notes.append(
            f"{display_names(discontinuous)}: models 3, 4 and 6 jump at vminpu and vmaxpu, so voltages near those are "
            "not smooth in the devices' power; widen the loads' band to avoid that"
        )
    return loads


def _unsupported_options(session: Session) -> list[str]:
    """What tdflex cannot represent about the selected load."""
    load = session.circuit.Loads
    element = session.circuit.ActiveCktElement
    problems = []
    if load.Growth and session.circuit.Solution.Year:
        problems.append("growth shapes are not supported; remove Set Year, and use Set LoadMult")
    has_neutral_impedance = load.Rneut >= 0 and not load.IsDelta  # a negative Rneut means none
    if has_neutral_impedance and element.NodeRef[-1] - 1 != GROUND:
        problems.append("OpenDSS does not converge with Rneut; ground the neutral with a Reactor instead")
    if element.IsOpen(1, 0) and not all(element.IsOpen(1, k + 1) for k in range(element.NumPhases)):
        problems.append("only some of its conductors are open; write it as single-phase loads")
    return problems


def _read_selected_load(session: Session, name: str, multiplier: float) -> Load:
    load = session.circuit.Loads
    element = session.circuit.ActiveCktElement
    nodes = (element.NodeRef - 1).tolist()
    n_phases = element.NumPhases
    is_open = element.IsOpen(1, 0)
    is_delta = load.IsDelta
    model = int(load.Model)

    kvar_multiplier = 1.0 if model in FIXED_KVAR_MODELS else multiplier
    kva = complex(load.kW * multiplier, load.kvar * kvar_multiplier)
    # OpenDSS takes the kV of a two- or three-phase wye as line to line, and any other as across a leg.
    leg_kv = load.kV
    if not is_delta and n_phases in (2, 3):
        leg_kv /= 3**0.5

    is_held = name.startswith(HELD_PREFIX)
    if is_held:
        p_law = q_law = CONSTANT_POWER
    else:
        parameters: tuple[float, ...] = ()
        if model == ZIP:
            parameters = tuple(load.ZIPV.tolist())
        elif model == EXPONENTIAL:
            parameters = (load.CVRwatts, load.CVRvars)
        p_law, q_law = _laws(model, load.Vminpu, load.Vmaxpu, session.number(name, "vlowpu"), parameters)

    return Load(
        name=name,
        legs=legs_of(nodes, n_phases, is_delta),
        kva=kva,
        leg_kv=leg_kv,
        p_law=p_law,
        q_law=q_law,
        is_held=is_held,
        is_open=is_open,
        is_discontinuous=model in DISCONTINUOUS_MODELS,
    )


@cache
def _laws(model: int, v_min: float, v_max: float, v_low: float, parameters: tuple[float, ...]) -> tuple[Law, Law]:
    """The laws of real and of reactive power for one of OpenDSS's load models.

    At r times the rated voltage, with v_min < r <= v_max, the powers are these multiples of their stated values:

        model    real                reactive            parameters
        1        1                   1
        2        r^2                 r^2
        3, 7     1                   r^2
        4        r^a                 r^b                 CVRwatts a, CVRvars b
        5        r                   r
        6        1                   1
        8        z r^2 + i r + p     z' r^2 + i' r + p'  ZIPV: z, i, p, z', i', p' and the cut-off voltage

    Outside that band OpenDSS changes to an admittance, as `Law` describes. The admittance that continues the ZIP law
    from an end v of the band is y = z + i / v + p / v^2. Models 3 and 4 use that of constant power instead, and the
    reactive power of model 6 uses y = 1, which is why these three are discontinuous.
    """
    inverse_min = 1 / v_min if v_min else 0.0
    inverse_max = 1 / v_max if v_max else 1.0
    band = Law(v_low=v_low, v_min=max(v_min, v_low), v_max=v_max)
    constant_power = band._replace(y_min=inverse_min**2, y_max=inverse_max**2)
    constant_impedance = Law(z=1.0, p=0.0)

    def zip_law(z: float, i: float, p: float, v_cut: float = 0.0) -> Law:
        y_min = z + i * inverse_min + p * inverse_min**2
        y_max = z + i * inverse_max + p * inverse_max**2
        return band._replace(z=z, i=i, p=p, y_low=z + i + p, y_min=y_min, y_max=y_max, v_cut=v_cut)

    if model == CONSTANT_PQ:
        return constant_power, constant_power
    if model == QUADRATIC_Q:
        return constant_power, constant_power._replace(z=1.0, p=0.0)
    if model == EXPONENTIAL:
        p_exponent, q_exponent = parameters
        return constant_power._replace(exponent=p_exponent), constant_power._replace(exponent=q_exponent)
    if model == CONSTANT_CURRENT:
        constant_current = zip_law(z=0, i=1, p=0)
        return constant_current, constant_current
    if model in FIXED_KVAR_MODELS:
        p_law = constant_power._replace(y_low=constant_power.y_min)
        q_law = band if model == FIXED_Q else constant_impedance
        return p_law, q_law
    if model == ZIP:
        real = parameters[:3]
        reactive = parameters[3:6]
        cut_off = parameters[6:]
        return zip_law(*real, *cut_off), zip_law(*reactive, *cut_off)
    return constant_impedance, constant_impedance
