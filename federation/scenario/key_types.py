"""What the values of scenario keys may be."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    TypeAdapter,
    WrapValidator,
)

from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.series.keys import plain_text


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}")
    return value


def _whole(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.000", value):
        raise ValueError(f"{quoted(value)} is ambiguous: the point could mark decimals or thousands; leave it out")
    return float(value) if isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d+", value) else _number(value)


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _or_none(value: Any) -> Any:
    return None if isinstance(value, str) and lower_case(value) == "none" else value


Whole = Annotated[int, BeforeValidator(_whole)]
Number = Annotated[float, BeforeValidator(_number)]
Text = Annotated[str, BeforeValidator(plain_text)]
AnyCase = BeforeValidator(lower_case)
OrNone = BeforeValidator(_or_none)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


def check_unique(names: list[str], what: str) -> None:
    first: dict[str, int] = {}
    repeats = [f"{first[name]} and {i}" for i, name in enumerate(names) if first.setdefault(name, i) != i]
    if repeats:
        example = next(name for i, name in enumerate(names) if first[name] != i)
        raise ValueError(f"{what} {', '.join(repeats[:10])} have the same name ({quoted(example)}); give each its own")


def or_mapping(model: type[BaseModel], plain: Any) -> tuple[Any, Any]:
    """For a key that takes a mapping or a `plain` value. Errors then speak of the form that was given alone."""
    other = TypeAdapter(plain, config=ConfigDict(allow_inf_nan=False))

    def read(value: Any, _union: Any) -> Any:
        return model.model_validate(value) if isinstance(value, Mapping | model) else other.validate_python(value)

    def write(value: Any) -> Any:
        return value.model_dump(mode="json") if isinstance(value, BaseModel) else value

    return WrapValidator(read), PlainSerializer(write)
