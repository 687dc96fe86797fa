"""Solvers for choosing items that several policies share."""
