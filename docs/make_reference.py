"""Writes docs/python.md from the docstrings of the public names: python docs/make_reference.py"""

import inspect
import re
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
Shapes are in brackets, for T periods, N controls and K axes of the forecast error.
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
    if inspect.isclass(thing) and text.startswith(f"{thing.__name__}("):
        return ""
    return text


def _markdown(docstring: str) -> str:
    """A numpydoc docstring as Markdown: each section becomes a list with an item for each of its entries."""
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    blocks = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title not in ("Parameters", "Attributes", "Returns", "Raises"):
            blocks.append(body.strip())
            continue
        items = []
        for entry in re.split(r"\n(?=\S)", body.strip()):
            heading, _, description = entry.partition("\n")
            name, _, kind = heading.partition(" : ")
            label = f"`{name}`, {kind}" if kind else heading
            items.append(f"- {label}. {' '.join(description.split())}".rstrip())
        blocks += [f"*{title}*", "\n".join(items)]
    return "\n\n".join(blocks)


def _call(name: str, thing: Any) -> str:
    signature = inspect.signature(thing)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{name}{signature.replace(parameters=parameters, return_annotation=signature.empty)}"


def _member(owner: type, name: str) -> Any:
    """The function behind a method or property, or None for a plain attribute."""
    found = inspect.getattr_static(owner, name, None)
    if isinstance(found, property):
        return found.fget
    if isinstance(found, cached_property):
        return found.func
    return found if inspect.isfunction(found) else None


def _section(name: str, thing: Any) -> Iterator[str]:
    """Raises ValueError for a public name that nothing describes."""
    docstring = _doc(thing)
    if not docstring:
        raise ValueError(f"{name} has no docstring")
    yield f"### {name}\n"
    # Users get an Offer and its parts from others, and only catch the errors.
    if inspect.isfunction(thing) or name in ("tdflex.Run", "flexcore.Solver"):
        yield f"`{_call(name, thing)}`\n"
    text = _markdown(docstring)
    yield f"{text}\n"
    if name not in MEMBERS:
        return

    owner = thing if inspect.isclass(thing) else get_type_hints(thing)["return"]
    subsections: list[str] = []
    for member in MEMBERS[name].split():
        function = _member(owner, member)
        if function and _doc(function):
            is_method = function is inspect.getattr_static(owner, member)
            label = _call(member, function) if is_method else member
            yield f"**`{label}`**: {_markdown(_doc(function))}\n"
        elif f"`{member}`" not in text:
            raise ValueError(f"{name}.{member} has no docstring, and that of {name} does not name it")
        path = f"{name}.{member}"
        if path in MEMBERS:
            kind = get_type_hints(function)["return"] if function else get_type_hints(owner)[member]
            subsections += _section(path, kind)
    yield from subsections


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
