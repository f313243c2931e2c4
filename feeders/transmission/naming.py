"""Finds the generator or the area that a column's header names."""

import re
from collections import defaultdict
from collections.abc import Sequence

from tdflex.feeders.files.error_text import listed, quoted, refuse


def spelling(name: str) -> str:
    """Without a unit, and alike in any case and with spaces or underscores."""
    bare = re.sub(r"\s*[(\[]\s*[kmg]wh?\s*[)\]]$|[\s_]mw$", "", name.strip().casefold())
    return re.sub(r"[\s_]+", " ", bare)


def match(headers: Sequence[str], names: Sequence[tuple[str, str]], source: str) -> dict[str, int]:
    """The position of each header that has one. A generator answers to its own name first, and then to its label."""
    by_name, by_label = defaultdict(list), {spelling(label): [i] for i, (_, label) in enumerate(names)}
    for i, (name, _) in enumerate(names):
        by_name[spelling(name)].append(i)
    found: dict[str, int] = {}
    taken: dict[int, str] = {}
    problems = []
    for header in headers:
        rows = by_name.get(spelling(header)) or by_label.get(spelling(header), [])
        if len(rows) > 1:
            problems.append(
                f"{source}: {listed(names[i][1] for i in rows)} are all named {quoted(header)}, which has a series; "
                f"give each its own name, or head the column {quoted(names[rows[0]][1])}"
            )
        elif rows and rows[0] in taken:
            problems.append(
                f"{source}: {names[rows[0]][1]} has two series, {quoted(taken[rows[0]])} and {quoted(header)}; keep one"
            )
        elif rows:
            found[header], taken[rows[0]] = rows[0], header
    refuse(problems)
    return found
