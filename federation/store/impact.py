"""What a scheme did to its feeders, as realized.

In step t, which lasts h hours, a feeder draws p_t MW, and its PV devices give g_t of the a_t MW that are available:

    peak_import_mw = max(max_t p_t, 0)
    peak_export_mw = max(max_t -p_t, 0)
    curtailed_mwh  = sum_t h max(a_t - g_t, 0)

`loading_max_percent` is the highest loading of a line or transformer. `v_min_pu` and `v_max_pu` leave out the source's
bus, whose voltage no scheme moves. The extremes cover the steps whose power flow converged.
"""

from collections.abc import Mapping

import numpy as np

from tdflex.agents.messages.schema import Inventory, StepReport
from tdflex.federation.store.records import StepRecord

FIGURES = ("peak_import_mw", "peak_export_mw", "loading_max_percent", "v_min_pu", "v_max_pu", "curtailed_mwh")

Figures = dict[str, float | None]  # by the names in FIGURES, with None for one that is not known


class Impact:
    """Gathers one scheme's figures, a step at a time.

    Parameters
    ----------
    inventories : mapping of str to Inventory
        Each feeder's devices and nodes, by the feeder's name.
    hours : float
        The length of a step.
    """

    def __init__(self, inventories: Mapping[str, Inventory], hours: float) -> None:
        self.inventories = inventories
        self._feeders = {name: _FeederImpact(inventory, hours) for name, inventory in inventories.items()}

    def add(self, record: StepRecord) -> None:
        for name, feeder in record.feeders.items():
            self._feeders[name].add(feeder.report)

    def summary(self) -> dict[str, Figures]:
        """The scheme's entry in the summary's `impact`, by the feeder's name."""
        return {name: dict(feeder.figures) for name, feeder in self._feeders.items()}


class _FeederImpact:
    def __init__(self, inventory: Inventory, hours: float) -> None:
        self.figures: Figures = dict.fromkeys(FIGURES)
        self.figures["curtailed_mwh"] = 0.0
        self._hours = hours
        self._source_nodes = inventory.source_nodes
        self._is_pv = np.array([device["kind"] == "pv" for device in inventory.devices], dtype=bool)

    def add(self, report: StepReport) -> None:
        if report.realized_mw is not None:
            self._keep_highest("peak_import_mw", max(0.0, report.realized_mw))
            self._keep_highest("peak_export_mw", max(0.0, -report.realized_mw))
        if report.loading_percent is not None:
            self._keep_highest("loading_max_percent", report.loading_percent)
        if report.v_pu is not None:
            self._add_voltages(report.v_pu)
        if self._is_pv.any():
            self._add_curtailment(report)

    def _add_voltages(self, v_pu: np.ndarray) -> None:
        at_source = np.isin(np.arange(len(v_pu)), self._source_nodes)
        if not at_source.all():
            self._keep_lowest("v_min_pu", v_pu[~at_source].min())
            self._keep_highest("v_max_pu", v_pu[~at_source].max())

    def _add_curtailment(self, report: StepReport) -> None:
        """An external feeder need not say what was available. One such step leaves the total unknown."""
        so_far_mwh = self.figures["curtailed_mwh"]
        if so_far_mwh is None or report.pv_available_mw is None:
            self.figures["curtailed_mwh"] = None
            return
        curtailed_mw = report.pv_available_mw - float(report.p_mw[self._is_pv].sum())
        self.figures["curtailed_mwh"] = so_far_mwh + self._hours * max(0.0, curtailed_mw)

    def _keep_highest(self, figure: str, value: float) -> None:
        so_far = self.figures[figure]
        if so_far is None or value > so_far:
            self.figures[figure] = float(value)

    def _keep_lowest(self, figure: str, value: float) -> None:
        so_far = self.figures[figure]
        if so_far is None or value < so_far:
            self.figures[figure] = float(value)
