"""A scenario as it is written: its keys, and the values that they take."""
