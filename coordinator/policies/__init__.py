"""Centralized policies: one file for each algorithm."""
