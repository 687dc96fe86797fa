"""The parts behind `model/kernel.py`, which says how they fit together."""
