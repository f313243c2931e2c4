"""The report's traces over time, packed so that a year of them stays small. The page's script draws them."""

import base64
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from tdflex.results.figure_style import ORANGE

MAX_VALUES = 2_000_000  # in all traces: 11 MB of text, which with Plotly's 5 MB keeps a page under 20

Trace = dict[str, Any]
Summary = Literal["mean", "min", "max"]  # what stands for many steps, when the page shows a day as one


class Timeline:
    """A value that holds for a period is drawn across it, and a state at its end."""

    def __init__(self, starts: pd.Series, minutes: int) -> None:
        edges = pd.DatetimeIndex([*starts, starts.iloc[-1] + pd.Timedelta(minutes=minutes)])
        self._edges: list[str] = edges.strftime("%Y-%m-%d %H:%M").tolist()
        self._traces = list[Trace]()

    def line(
        self, name: str, values: Any, colour: str, summary: Summary = "mean", state: bool = False, **line: Any
    ) -> Trace:
        """A state's `values` start with the initial one."""
        values, style = np.asarray(values, dtype=float), {"color": colour, "width": 2, **line}
        drawn = {"name": name, "mode": "lines", "line": style | {"shape": "linear" if state else "hv"}}
        return self._add(drawn | ({"initial": float(values[0])} if state else {}), values[int(state) :], summary)

    def marks(self, name: str, where: Any, values: Any, symbol: str) -> list[Trace]:
        """At the start of some periods; no trace if there are none."""
        drawn = {"name": name, "mode": "markers", "marker": {"color": ORANGE, "symbol": symbol, "size": 8}}
        return [self._add(drawn, np.where(where, values, np.nan), "mean")] if np.any(where) else []

    def band(self, names: tuple[str, str], low: Any, high: Any, colour: str, state: bool = False) -> list[Trace]:
        lower = self.line(names[0], low, colour, "min", state, width=0.5)
        upper = self.line(names[1], high, colour, "max", state, width=0.5)
        upper.update(fill="tonexty", fillcolor="rgba({}, {}, {}, 0.15)".format(*bytes.fromhex(colour[1:])))
        return [lower, upper]

    def remarks(self, trace: Trace, texts: Sequence[str]) -> Trace:
        """A text for each step, shown on hovering. Most repeat, so each is kept once."""
        places, distinct = pd.factorize(np.array(texts, dtype=object))
        trace.update(remarks=distinct.tolist(), remark=places.tolist())
        return trace

    def _add(self, trace: Trace, values: np.ndarray, summary: Summary) -> Trace:
        self._traces.append(trace := trace | {"values": values, "summary": summary})
        return trace

    def pack(self) -> dict[str, Any]:
        """Turn every trace's values into text, `stride` steps to a value. Returns what the script needs to know."""
        steps = len(self._edges) - 1
        stride = max(1, -(-steps * len(self._traces) // MAX_VALUES))
        for trace in self._traces:
            blocks = np.pad(trace["values"].astype(float), (0, -steps % stride), constant_values=np.nan)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a block may have no value
                values = getattr(np, f"nan{trace['summary']}")(blocks.reshape(-1, stride), axis=1)
            trace["values"] = base64.b64encode(values.astype("<f4").tobytes()).decode()
            if stride > 1:
                trace.pop("remark", None)
        return {"edges": [*self._edges[:-1:stride], self._edges[-1]], "stride": stride}
