"""Splitting a long run into segments, each short enough for one HELICS broker.

A broker that coordinates time (--globaltime) numbers its rounds of coordination, and needs two or a few more for each
time that it grants. In HELICS 3.6 only 16 bits of that number are sent, so after round 65,535 the federation hangs.
Without the flag there is no such limit, but waiting federates exchange time requests without pause, and starve the
one that computes.
"""

from dataclasses import dataclass

from tdflex.agents.operator.boundary_iteration import MOST_ROUNDS
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.wire.addresses import Address
from tdflex.federation.wire.topics import Phase, Turn

LAST_BROKER_ROUND = 65_535
MAX_TIME_GRANTS = 8_000  # for one broker, which allows eight rounds for each


@dataclass(frozen=True)
class Segment:
    """The whole windows that one federation simulates. With `global_time`, its broker coordinates time."""

    steps: range
    broker: Address
    global_time: bool = False


def fits_one_broker(scenario: Scenario, steps: int) -> bool:
    """Whether one broker can coordinate time for so many steps."""
    return steps <= _max_steps(scenario)


def split_steps(scenario: Scenario, first_step: int) -> list[range]:
    """The steps of each segment, from `first_step` to the run's end."""
    time = scenario.time
    if has_external_members(scenario):  # they would not follow to another broker
        length = time.steps
    else:
        windows = max(_max_steps(scenario) // time.commit, 1)
        length = windows * time.commit
    return [range(step, min(step + length, time.steps)) for step in range(first_step, time.steps, length)]


def has_external_members(scenario: Scenario) -> bool:
    """Whether the federation has external federates or observers, which tdflex does not start."""
    return bool(scenario.external or scenario.observers)


def _max_steps(scenario: Scenario) -> int:
    grants_per_step = len(Phase)
    if scenario.in_ac:
        grants_per_step += MOST_ROUNDS * len(Turn)
    if has_external_members(scenario):
        grants_per_step += scenario.time.step_minutes  # they may ask for a time of their own in each minute
    return MAX_TIME_GRANTS // grants_per_step
