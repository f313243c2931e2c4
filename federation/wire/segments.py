"""Keeping a long run within what a HELICS broker can count.

A broker that coordinates time (--globaltime) numbers its rounds, two or a few more for each moment that it grants.
In HELICS 3.6 only 16 bits of that number travel, so after 65,535 it waits for ever. Without the flag there is no such
end, but waiting federates trade time requests without pause, and starve the one that computes.
"""

from dataclasses import dataclass

from tdflex.agents.operator.boundary_iteration import MOST_ROUNDS
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.wire.addresses import Address
from tdflex.federation.wire.topics import Phase, Turn

LAST_ROUND = 65_535
MOST_MOMENTS = 8_000  # for one broker, which leaves room for eight rounds each


@dataclass(frozen=True)
class Segment:
    """Whole windows that one federation plays. If it is `central`, its broker coordinates time."""

    steps: range
    broker: Address
    central: bool = False


def fits(scenario: Scenario, steps: int) -> bool:
    """Whether one broker can coordinate so many steps."""
    return steps <= _most_steps(scenario)


def spans(scenario: Scenario, first_step: int) -> list[range]:
    """The steps of each leg. Guests would not follow to another broker, so with them there is one."""
    time = scenario.time
    length = time.steps if _has_guests(scenario) else max(_most_steps(scenario) // time.commit, 1) * time.commit
    return [range(step, min(step + length, time.steps)) for step in range(first_step, time.steps, length)]


def _has_guests(scenario: Scenario) -> bool:
    return bool(scenario.external or scenario.observers)


def _most_steps(scenario: Scenario) -> int:
    """Guests are allowed a moment of their own in each minute."""
    rounds = scenario.in_ac * MOST_ROUNDS * len(Turn)
    return MOST_MOMENTS // (len(Phase) + rounds + _has_guests(scenario) * scenario.time.step_minutes)
