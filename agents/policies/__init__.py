"""Decentralized policies: one file for each algorithm."""
