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
_LEAST_CURVE_POINTS = 7  # the counts of fewer SNRs served only to find a crossing


def upgraded_manifest(data: dict[str, Any]) -> dict[str, Any]:
    """Return a manifest's JSON as format 2 has it."""
    name = "tuned" if TUNING_INPUT in data["inputs"] else "paper"
    return data | {"format_version": 2, "samples_version": 1, "receiver": {"name": name}}


def read_curves(counts: Path, scenario: Scenario) -> list[CurvePoint]:
    """Return the BER curves, which format 1 kept only as the error counts of eight blocks."""
    curves: dict[tuple[int, str], dict[int, CurvePoint]] = {}
    for users, q, k, antennas, snr_point, errors in _curve_counts(counts):
        if users not in scenario.users:
            continue
        design = str(Design(q, k, antennas)) if q else "ideal"  # 0 stands for infinite bits
        bits = _CURVE_BLOCKS * _symbols_per_block(users) * scenario.bits_per_symbol
        ber = float(np.frombuffer(errors, "<i8").sum() / bits)
        curve = curves.setdefault((users, design), {})
        curve[snr_point] = CurvePoint(users, design, snr_point * scenario.snr_step_db, "ber", ber)

    points: list[CurvePoint] = []
    for curve in curves.values():
        if len(curve) >= _LEAST_CURVE_POINTS:
            points.extend(curve.values())
    return points


def _curve_counts(counts: Path) -> list[Any]:
    query = """SELECT users, q, k, antennas, node, errors FROM counts
        WHERE blocks = ? AND owner LIKE '%/main' ORDER BY users, q, k, antennas, node"""
    try:
        with closing(sqlite3.connect(sqlite_uri(counts, "mode=ro&immutable=1"), uri=True)) as database:
            return database.execute(query, (_CURVE_BLOCKS,)).fetchall()
    except sqlite3.DatabaseError:  # also where the file is missing
        return []


def _symbols_per_block(users: int) -> int:
    realizations = max(1, 64 // users)
    vectors = 64 if users <= 2 else 128
    return realizations * users * vectors
