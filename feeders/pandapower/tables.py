"""The names of pandapower's tables and columns, and ways to read them."""

import numpy as np
import pandas as pd

from tdflex.feeders.grid.circuit import WYE

LOAD_TABLES = ("load", "asymmetric_load")
SGEN_TABLES = ("sgen", "asymmetric_sgen")
ZIP_COLUMNS = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
PHASE_P = [f"p_{phase}_mw" for phase in WYE]
PHASE_Q = [f"q_{phase}_mvar" for phase in WYE]

ElementKey = tuple[str, int]  # an element's table, and its index there


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that are in service. In a table with no such column, all are."""
    return table[table.in_service.astype(bool)] if "in_service" in table else table


def numbers(table: pd.DataFrame, column: str) -> pd.Series:
    """A column as floats, with NaN for whatever is not a number, and throughout if the column is missing."""
    given = table.get(column, pd.Series(np.nan, table.index))
    return pd.to_numeric(given, errors="coerce").astype(float)
