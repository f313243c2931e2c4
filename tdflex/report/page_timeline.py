"""The report's traces over time, packed so that a year of them stays small. The script in page.html draws them."""

import base64
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from tdflex.results.figure_style import ORANGE

MAX_VALUES = 2_000_000  # in all traces: 11 MB of text, which with Plotly's 5 MB keeps a page under 20

Trace = dict[str, Any]
Summary = Literal["mean", "min", "max"]  # how several steps are merged into one value, as when a day is drawn as one
MERGE: dict[str, Callable[..., np.ndarray]] = {"mean": np.nanmean, "min": np.nanmin, "max": np.nanmax}


class Timeline:
    """Makes the traces that have a value for each step, and keeps them so that `pack` can encode them all.

    A trace is a Plotly trace without x and y. The page's script makes those from the trace's `values`, `summary` and,
    for a state, `initial`. A value that holds for a period is drawn across it, and a state at the period's end.
    """

    def __init__(self, starts: pd.Series, minutes: int) -> None:
        end = starts.iloc[-1] + pd.Timedelta(minutes=minutes)
        self._edges: list[str] = pd.DatetimeIndex([*starts, end]).strftime("%Y-%m-%d %H:%M").tolist()
        self._traces: list[Trace] = []

    def line(
        self, name: str, values: Any, colour: str, summary: Summary = "mean", state: bool = False, **style: Any
    ) -> Trace:
        """Make a line with Plotly's line `style`. The `values` of a state start with the initial one."""
        values = np.asarray(values, dtype=float)
        line = {"color": colour, "width": 2, **style, "shape": "linear" if state else "hv"}
        trace: Trace = {"name": name, "mode": "lines", "line": line}
        if state:
            trace["initial"] = float(values[0])
            values = values[1:]
        return self._add(trace, values, summary)

    def marks(self, name: str, where: Any, values: Any, symbol: str) -> list[Trace]:
        """Make markers at the start of the steps in which `where` is true, or no trace if there are none."""
        if not np.any(where):
            return []
        trace = {"name": name, "mode": "markers", "marker": {"color": ORANGE, "symbol": symbol, "size": 8}}
        return [self._add(trace, np.where(where, values, np.nan), "mean")]

    def band(self, names: tuple[str, str], low: Any, high: Any, colour: str, state: bool = False) -> list[Trace]:
        """Make two lines, with the area between them shaded. `colour` is written as #RRGGBB."""
        lower = self.line(names[0], low, colour, "min", state, width=0.5)
        upper = self.line(names[1], high, colour, "max", state, width=0.5)
        red, green, blue = bytes.fromhex(colour[1:])
        upper.update(fill="tonexty", fillcolor=f"rgba({red}, {green}, {blue}, 0.15)")
        return [lower, upper]

    def add_remarks(self, trace: Trace, texts: Sequence[str]) -> None:
        """Give a trace a text for each step, which is shown on hovering. Most repeat, so each is kept once."""
        index_of_step, distinct = pd.factorize(np.array(texts, dtype=object))
        trace.update(remarks=distinct.tolist(), remark=index_of_step.tolist())

    def _add(self, trace: Trace, values: np.ndarray, summary: Summary) -> Trace:
        trace.update(values=values, summary=summary)
        self._traces.append(trace)
        return trace

    def pack(self) -> dict[str, Any]:
        """Replace every trace's values, in place, by base64 text of 32-bit floats.

        Returns the `stride`, which is the number of steps that are merged into each value to stay within MAX_VALUES,
        and the `edges`, which are the times between the values.
        """
        steps = len(self._edges) - 1
        stride = max(1, math.ceil(steps * len(self._traces) / MAX_VALUES))
        missing_in_last_block = -steps % stride
        for trace in self._traces:
            padded = np.pad(trace["values"].astype(float), (0, missing_in_last_block), constant_values=np.nan)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a block may have no value
                merged = MERGE[trace["summary"]](padded.reshape(-1, stride), axis=1)
            trace["values"] = base64.b64encode(merged.astype("<f4").tobytes()).decode()
            if stride > 1:
                trace.pop("remark", None)
        return {"edges": [*self._edges[:-1:stride], self._edges[-1]], "stride": stride}
