"""A Kalman filter's schedule as the tables of its header."""

from collections.abc import Mapping

import numpy as np

from robustfilt._util import Array
from robustfilt.model.polynomial._series import Series
from ._c_text import split_table
from ._parameters import coordinate_tables


def series_tables(
    series: Series, matrices: Mapping[str, Array], real: str
) -> tuple[dict[str, int], dict[str, Array]]:
    """The sizes and the tables from which C evaluates these matrices.

    Each is given by its coefficients, which have the series' terms on their first axis. Entries
    that are alike are stored once, and those that vary come first. The table ``M_entry`` has the
    place among them of each entry of the matrix M.
    """
    flat = np.hstack([M.reshape(len(M), -1) for M in matrices.values()])
    distinct, place = np.unique(flat, axis=1, return_inverse=True)
    varies = distinct[1:].any(axis=0)
    order, varying = np.argsort(~varies, kind="stable"), max(int(varies.sum()), 1)
    distinct, place = distinct[:, order], np.argsort(order)[place.ravel()]
    used = np.flatnonzero(distinct[1:].any(axis=1)) + 1
    degree = series.degrees[used].max(axis=0, initial=1)  # T_1 is the coordinate itself
    terms = np.zeros((*(degree + 1), varying))
    terms[tuple(series.degrees[used].T)] = distinct[used, :varying]
    tables = coordinate_tables(series.grid.scales, real) | {"degree": degree}
    tables |= split_table("constant", distinct[0]) if real == "float" else {"constant": distinct[0]}
    tables["series"] = terms.reshape(-1, varying)
    ends = np.cumsum([M[0].size for M in matrices.values()])[:-1]
    for (key, M), own in zip(matrices.items(), np.split(place, ends), strict=True):
        tables[f"{key}_entry"] = own.reshape(M.shape[1:])
    return {"TERMS": len(tables["series"]), "ENTRIES": len(order), "VARYING": varying}, tables
