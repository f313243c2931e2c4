"""The ranges of the devices' numeric keys.

Each lies far beyond any real device, and ends before rounding swamps the device's effect or that of the others.
"""

from typing import Annotated

from pydantic import AfterValidator

MOST_KW = 1e9
MOST_KWH = 1e12
MOST_COST = 1e9  # leaves room for currencies with small units
MOST_DEGREES_C = 1e5


def within(lowest: float, highest: float) -> AfterValidator:
    """A check for an annotated field, whose message gives the whole range."""

    def check(value: float) -> float:
        if not lowest <= value <= highest:
            raise ValueError(f"{value:g} is outside its range; give {lowest:g} to {highest:g}, and check the unit")
        return value

    return AfterValidator(check)


Rating = Annotated[float, within(0, MOST_KW)]  # in kW or kVA
Capacity = Annotated[float, within(0, MOST_KWH)]
Cost = Annotated[float, within(0, MOST_COST)]
Temperature = Annotated[float, within(-MOST_DEGREES_C, MOST_DEGREES_C)]
