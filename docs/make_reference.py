"""Writes docs/python.md from the docstrings of the public names: python docs/make_reference.py"""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, get_type_hints

import flexcore
import tdflex

PAGE = Path(__file__).with_name("python.md")
HEADER = """# Python reference

<!-- Written by make_reference.py from the docstrings: edit those, and run it. -->

These names are the public interface. Other modules may change.
Shapes are in brackets, for T periods, N controls and K load classes.
"""
# The public members of a class, or of what a function returns or an attribute holds.
MEMBERS = {
    "tdflex.Run": "path summary steps devices system series offers references plot",
    "tdflex.offer": "region devices offer setpoints",
    "flexcore.Offer": "region policy disaggregate certify recovery",
    "flexcore.Offer.region": "E e rank log_det volume",
    "flexcore.Offer.policy": "P L gamma",
    "flexcore.Offer.recovery": "B1 B2 D_tilde K L_t gamma y",
    "flexcore.Solver": "solve",
}


def _doc(thing: Any) -> str:
    """Its own docstring: not an inherited one, nor the signature that a dataclass makes up."""
    text = inspect.cleandoc(getattr(thing, "__doc__", None) or "")
    return "" if inspect.isclass(thing) and text.startswith(f"{thing.__name__}(") else text


def _call(name: str, thing: Any) -> str:
    signature = inspect.signature(thing)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{name}{signature.replace(parameters=parameters, return_annotation=signature.empty)}"


def _member(owner: type, name: str) -> Any:
    """The function behind a method or property, or None for a plain attribute."""
    found = inspect.getattr_static(owner, name, None)
    found = found.fget if isinstance(found, property) else found.func if isinstance(found, cached_property) else found
    return found if inspect.isfunction(found) else None


def _section(name: str, thing: Any) -> Iterator[str]:
    """Raises ValueError for a public name that nothing describes."""
    if not (text := _doc(thing)):
        raise ValueError(f"{name} has no docstring")
    # Users get an Offer and its parts from others, and only catch the errors.
    called = inspect.isfunction(thing) or name in ("tdflex.Run", "flexcore.Solver")
    yield f"### {name}\n" + (f"\n`{_call(name, thing)}`\n" if called else "") + f"\n{text}\n"
    if name not in MEMBERS:
        return
    owner = thing if inspect.isclass(thing) else get_type_hints(thing)["return"]
    lines, parts = [], []
    for member in MEMBERS[name].split():
        function = _member(owner, member)
        if function and (own := _doc(function)):
            is_method = function is inspect.getattr_static(owner, member)
            first, *rest = [" ".join(paragraph.split()) for paragraph in own.split("\n\n")]
            lines.append("\n  ".join([f"- `{_call(member, function) if is_method else member}`: {first}", *rest]))
        elif f"`{member}`" not in text:
            raise ValueError(f"{name}.{member} has no docstring, and that of {name} does not name it")
        if (path := f"{name}.{member}") in MEMBERS:
            parts += _section(path, get_type_hints(function)["return"] if function else get_type_hints(owner)[member])
    yield from ["\n".join(lines) + "\n"] * bool(lines) + parts


def reference() -> str:
    blocks = [HEADER]
    for package in (tdflex, flexcore):
        blocks.append(f"## {package.__name__}\n\n{_doc(package)}\n")
        things = {f"{package.__name__}.{name}": getattr(package, name) for name in package.__all__}
        for name in sorted(things, key=lambda name: (name.endswith("Error"), inspect.isclass(things[name]), name)):
            blocks += _section(name, things[name])
    return "\n".join(blocks)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
