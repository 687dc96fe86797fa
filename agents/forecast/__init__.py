"""Forecasters: what a site expects to be asked for in the next slot."""
