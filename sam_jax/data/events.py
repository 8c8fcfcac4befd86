"""Event tables, as NONMEM and its kin read them: some rows are doses, and their values are only placeholders."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data import inputs
from sam_jax.data.series import Series
from sam_jax.errors import DataError

_REMEDIES = {
    "ADDL": "asks for repeated doses. Give each dose a row of its own",
    "SS": "asks for a steady state. Write the earlier doses out as rows, or give the state a first law",
    "RATE": "makes a dose an infusion. Let a drift read the rate as an input, with a row where it returns to 0",
    "CMT": "names several compartments. Give each its own column of doses or of values",
    "DVID": "names several kinds of measurement. Give each its own column, or choose one with where=",
    "EVID": "resets the states, by a 3 or a 4. Begin a new series there, with a further column in group=",
}
EVENT_COLUMNS = ("AMT", "MDV", *_REMEDIES)


def without_placeholders(series: Series, given: Mapping[str, Any], wanted: inputs.Wanted) -> tuple[Series, int]:
    """The series with no value on the rows that an event table marks as unobserved, and the number of those."""
    names = {str(name).strip().upper(): name for name in given}
    has_doses = "AMT" in names and (series.name or "").upper() == "DV"
    if not (has_doses or "MDV" in names or "EVID" in names):
        return series, 0

    def column(name: str) -> Host:
        cells = given[names[name]] if name in names else 0.0
        return np.nan_to_num(inputs.numbers(cells, name, len(series), series._where))

    def varies(name: str, rows: Host) -> bool:
        return name in names and len(set(inputs.labels(given[names[name]], name, len(series))[rows]) - {""}) > 1

    values = np.column_stack([series.values])
    is_dose = column("AMT") != 0
    unobserved = (column("MDV") != 0) | (column("EVID") != 0)
    if "MDV" not in names and "EVID" not in names:
        unobserved = is_dose & (values == 0).all(axis=1)
    observed = ~unobserved & ~np.isnan(values).all(axis=1)
    matters = {name: bool(column(name).any()) for name in ("ADDL", "SS", "RATE")}
    matters["CMT"] = varies("CMT", is_dose) or varies("CMT", observed)
    matters["DVID"] = varies("DVID", observed)
    matters["EVID"] = bool(np.isin(column("EVID"), (3, 4)).any())
    read = {name.upper() for name in wanted.columns}
    for name in (name for name in matters if matters[name] and name not in read):
        raise DataError(f"The model does not read the column {names[name]}, which {_REMEDIES[name]}.")
    blanked = np.where(unobserved[:, None], np.nan, values).reshape(series.values.shape)
    return dataclasses.replace(series, values=blanked), int(unobserved.sum())
