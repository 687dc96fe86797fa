"""What sites tell each other. `links.py` carries it all, in the frames of `wire.py`."""
