"""The emulation: the slot loop, and the referee that scores each policy."""
