"""The pydantic types that scenario keys are declared with.

A scenario file's values all arrive as text (see `plain_yaml`), and these types convert them.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    TypeAdapter,
    WrapValidator,
)

from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.series.keys import plain_text

MAX_LISTED_REPEATS = 10
MAX_LOAD_SCALE = 1e6  # enough for a network whose loads are shares of the whole


def _not_a_bool(value: Any) -> Any:
    """pydantic would take True for 1."""
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}")
    return value


def _whole_number(value: Any) -> Any:
    """Accept 1e3 for a thousand. Refuse 1.000, which is one in some countries and a thousand in others."""
    if not isinstance(value, str):
        return _not_a_bool(value)
    if re.fullmatch(r"[1-9]\d{0,2}\.000", value):
        raise ValueError(f"{quoted(value)} is ambiguous: the point could mark decimals or thousands; leave it out")
    if re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d+", value):
        return float(value)
    return value


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _or_none(value: Any) -> Any:
    return None if isinstance(value, str) and lower_case(value) == "none" else value


Whole = Annotated[int, BeforeValidator(_whole_number)]
Number = Annotated[float, BeforeValidator(_not_a_bool)]
Text = Annotated[str, BeforeValidator(plain_text)]
AnyCase = BeforeValidator(lower_case)
OrNone = BeforeValidator(_or_none)  # the word none, in any case, is None


def at_most(highest: float, unit: str = "") -> AfterValidator:
    """The upper limit of a key that starts from 0. It lies beyond any real study, where the solvers lose all digits."""

    def check(value: float) -> float:
        if value > highest:
            allowed = f"0 to {highest:g} {unit}".strip()
            raise ValueError(f"{value:g} is outside {allowed}, the range that the solvers can work with; lower it")
        return value

    return AfterValidator(check)


class Section(BaseModel):
    """A group of scenario keys. It is immutable, and refuses keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


def check_unique(names: list[str], what: str) -> None:
    """Refuse names that are repeated. `what` is the plural of what they name, for the message."""
    first_position: dict[str, int] = {}
    repeated = []
    for position, name in enumerate(names):
        if name in first_position:
            repeated.append(position)
        else:
            first_position[name] = position
    if repeated:
        pairs = [f"{first_position[names[position]]} and {position}" for position in repeated[:MAX_LISTED_REPEATS]]
        example = quoted(names[repeated[0]])
        raise ValueError(f"{what} {', '.join(pairs)} have the same name ({example}); give each its own")


def or_mapping(model: type[BaseModel], plain: Any) -> tuple[Any, Any]:
    """The validator and the serializer of a key that takes either the keys of `model` or a value of type `plain`.

    A union would report the errors of both forms. This reports only those of the form that was given.
    """
    plain_adapter = TypeAdapter(plain, config=ConfigDict(allow_inf_nan=False))

    def read(value: Any, _default_validator: Any) -> Any:
        if isinstance(value, Mapping | model):
            return model.model_validate(value)
        return plain_adapter.validate_python(value)

    def write(value: Any) -> Any:
        return value.model_dump(mode="json") if isinstance(value, BaseModel) else value

    return WrapValidator(read), PlainSerializer(write)
