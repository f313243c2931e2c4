"""The messages of AC coupling, in which the transmission flow and the feeders iterate on one step's voltages."""

from pydantic import Field

from tdflex.agents.messages.schema import LoadErrors, Message, SetPoints


class RoundMessage(Message):
    round: int = Field(ge=0, strict=True)


class TrialErrors(RoundMessage, LoadErrors):
    """Feeder to aggregator: the realized error alone, with the source's at this round's voltage."""


class TrialSetPoints(RoundMessage, SetPoints):
    """Aggregator to feeder: its set-points for that error."""


class Demand(RoundMessage):
    """Feeder to operator: what it draws with its transmission bus at `v_pu`; nothing if its flow does not converge."""

    v_pu: float
    p_mw: float | None
    q_mvar: float | None


class BusVoltages(RoundMessage):
    """Operator to all: the voltage that each feeder is to try next. After the `last` round, each keeps what it has."""

    v_pu: dict[str, float]
    last: bool


class AcReport(Message):
    """Operator to recorder. A step that has not converged has a `fault`, and no figures."""

    rounds: int
    fault: str = ""
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    losses_mw: float | None = None
    loading_max_percent: float | None = None
    overloaded: dict[str, float] = Field(default_factory=dict)  # the worst branches, with their loading in percent
