"""Runs agents: hosts and their rounds, the Ray and inline engines, and starting a cluster."""
