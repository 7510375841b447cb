"""Reads the equalizer's watts over (q, k) from a CSV file, as a spreadsheet saves it. What is ambiguous is refused."""

from dse.scenario.power_table.reading import read_power_table as read_power_table
