"""Reads what is particular to runs of format version 1."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dse.portable import sqlite_uri
from dse.receivers.design import Design
from dse.receivers.results import CurvePoint
from dse.scenario import Scenario

TUNING_INPUT = "receiver"  # among the manifest's inputs: the tuned receiver's numbers
_CURVE_BLOCKS = 8
_CURVE_POINTS = 7


def upgraded_manifest(data: dict[str, Any]) -> dict[str, Any]:
    name = "tuned" if TUNING_INPUT in data["inputs"] else "paper"
    return data | {"format_version": 2, "samples_version": 1, "receiver": {"name": name}}


def read_curves(counts: Path, scenario: Scenario) -> list[CurvePoint]:
    """Return the BER curves, which format 1 kept only as the error counts of eight blocks."""
    query = """SELECT users, q, k, antennas, node, errors FROM counts
        WHERE blocks = ? AND owner LIKE '%/main' ORDER BY users, q, k, antennas, node"""
    try:
        with closing(sqlite3.connect(sqlite_uri(counts, "mode=ro&immutable=1"), uri=True)) as database:
            rows = database.execute(query, (_CURVE_BLOCKS,)).fetchall()
    except sqlite3.DatabaseError:  # also where the file is missing
        return []
    curves: dict[tuple[int, str], dict[int, CurvePoint]] = {}
    for users, q, k, antennas, snr_point, errors in (row for row in rows if row[0] in scenario.users):
        symbols = _CURVE_BLOCKS * max(1, 64 // users) * users * (64 if users <= 2 else 128)
        ber = float(np.frombuffer(errors, "<i8").sum() / (symbols * (scenario.qam_order.bit_length() - 1)))
        name = str(Design(q, k, antennas)) if q else "ideal"
        snr_db = snr_point * scenario.snr_step_db
        curves.setdefault((users, name), {})[snr_point] = CurvePoint(users, name, snr_db, "ber", ber)
    return [point for curve in curves.values() if len(curve) >= _CURVE_POINTS for point in curve.values()]
