"""The keys under `transmission`."""

import os
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from tdflex.federation.scenario.key_types import (
    MAX_LOAD_SCALE,
    AnyCase,
    Number,
    OrNone,
    Section,
    Text,
    at_most,
    or_mapping,
)
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.transmission.costs import MAX_PRICE


class Transmission(Section):
    """The transmission system that the operator dispatches, or the market whose prices it takes."""

    network: Text | None = None
    load_profile: Annotated[str | SeriesKeys, *or_mapping(SeriesKeys, Text)] = "builtin"
    load_scale: Annotated[Number, at_most(MAX_LOAD_SCALE)] = Field(default=1.0, ge=0)
    ramp_per_hour: Annotated[Annotated[Number, Field(gt=0)] | None, OrNone] = None
    prices: Annotated[str | SeriesKeys | None, *or_mapping(SeriesKeys, Annotated[Text | None, OrNone])] = None
    reserve_price: Annotated[Annotated[Number, Field(ge=0), at_most(MAX_PRICE)] | None, OrNone] = None
    available: tuple[Text, ...] = ()
    minimum_output: Annotated[Literal["keep", "relax"], AnyCase] = "keep"
    power_flow: Annotated[Literal["dc", "ac"], AnyCase] = "dc"

    @field_validator("available", mode="before")
    @classmethod
    def _accept_one_file(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str | os.PathLike) else value

    @model_validator(mode="after")
    def _check_network_or_prices(self) -> Self:
        if self.network is None and self.prices is None:
            raise ValueError("network is missing; add it, or prices for an operator that takes a market's")
        return self
