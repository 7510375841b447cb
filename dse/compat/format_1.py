"""Reads what is particular to runs of format version 1."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dse.portable import sqlite_uri
from dse.receivers.design import Design
from dse.receivers.results import CurvePoint
from dse.scenario import Scenario

TUNING_INPUT = "receiver"  # among the manifest's inputs: the tuned receiver's numbers
_CURVE_BLOCKS, _CURVE_POINTS = 8, 7


def upgraded_manifest(data: dict[str, Any]) -> dict[str, Any]:
    name = "tuned" if TUNING_INPUT in data["inputs"] else "paper"
    return data | {"format_version": 2, "samples_version": 1, "receiver": {"name": name}}


def read_curves(counts: Path, scenario: Scenario, loads: Sequence[int]) -> list[CurvePoint]:
    """Return the BER curves, which format 1 kept only as the error counts of eight blocks."""
    query = """SELECT q, k, antennas, node, errors FROM counts
        WHERE users = ? AND blocks = ? AND owner LIKE '%/main' ORDER BY q, k, antennas, node"""
    points = []
    for users in loads if counts.exists() else ():
        with closing(sqlite3.connect(sqlite_uri(counts, "mode=ro&immutable=1"), uri=True)) as database:
            try:
                rows = database.execute(query, (users, _CURVE_BLOCKS)).fetchall()
            except sqlite3.DatabaseError:
                return []
        symbols = _CURVE_BLOCKS * max(1, 64 // users) * users * (64 if users <= 2 else 128)
        curves: dict[str, dict[int, float]] = {}
        for q, k, antennas, node, errors in rows:
            ber = np.frombuffer(errors, "<i8").sum() / (symbols * (scenario.qam_order.bit_length() - 1))
            curves.setdefault(str(Design(q, k, antennas)) if q else "ideal", {})[node] = float(ber)
        points += [
            CurvePoint(users, name, node * scenario.snr_step_db, "ber", ber)
            for name, curve in curves.items()
            if len(curve) >= _CURVE_POINTS
            for node, ber in curve.items()
        ]
    return points
