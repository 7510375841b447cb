"""Whole runs, from a scenario to a folder of results."""
