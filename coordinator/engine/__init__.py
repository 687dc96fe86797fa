"""Engines carry encoded messages between agents and the coordinator."""
