"""Runs and sweeps, and the folders they write."""
