"""The ways of choosing items that several policies share."""
