"""The coordinator, the centralized policies, and the bounds on any policy."""
