"""NR's modulation and coding schemes, and the settings that one of them stands for."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from dse.scenario.toml_files import read_toml, shipped

DEFAULT_TABLE = 1
DEFAULT_COVERAGE = 0.9  # a codeword spans one UE's band, so this is a block error rate of 10%
_REPLACED = ("modulation", "target_rate", "target_ber")  # inherited settings that give way to a scheme


class Scheme(NamedTuple):
    modulation: str
    code_rate: float
    target_rate: float  # the information per coded bit at which the LDPC code has 10% block errors in AWGN

    @property
    def settings(self) -> dict[str, Any]:
        return {"modulation": self.modulation, "target_rate": self.target_rate, "coverage": DEFAULT_COVERAGE}


@cache
def _table(number: int) -> dict[int, Scheme]:
    column = f"table_{number}"
    schemes = {}
    for row in read_toml(shipped("models/mcs")["ldpc_awgn"])["schemes"]:
        if column in row:
            schemes[row[column]] = Scheme(row["modulation"], row["code_rate_1024"] / 1024, row["target_rate"])
    return schemes


def scheme_of(index: int, table: int) -> Scheme:
    """Return a row of TS 38.214, Table 5.1.3.1-1 or -2, or raise `ValueError`."""
    schemes = _table(table)
    if index not in schemes:
        raise ValueError(f"mcs_table {table} has the schemes 0 to {len(schemes) - 1}, and no mcs {index}")
    return schemes[index]


def inherited_under(changes: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inherited settings as `changes` to `mcs` or `mcs_table` leave them.

    A new scheme drops the old modulation and target. Clearing `mcs` leaves what it stood for as plain settings.
    """
    had_scheme = inherited.get("mcs") is not None
    if "mcs" in changes and changes["mcs"] is None:
        return _spelled_out(inherited) if had_scheme else dict(inherited)
    chooses_scheme = "mcs" in changes or (had_scheme and "mcs_table" in changes)
    if not chooses_scheme:
        return dict(inherited)
    kept = {name: value for name, value in inherited.items() if name not in _REPLACED}
    if not had_scheme and kept.get("coverage") is None:  # a stored run lists it, also where nobody chose it
        kept.pop("coverage", None)
    return kept


def _spelled_out(settings: Mapping[str, Any]) -> dict[str, Any]:
    others = dict(settings)
    as_int = TypeAdapter(int).validate_python
    try:
        scheme = scheme_of(as_int(others.pop("mcs")), as_int(others.pop("mcs_table", DEFAULT_TABLE)))
    except ValueError:  # it named no scheme, so it stood for nothing
        return others
    return scheme.settings | others
