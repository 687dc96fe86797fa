"""Typed messages, checkpoint state, and their msgpack encodings."""
