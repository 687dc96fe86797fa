"""Prices, how requests are served, and what that scores."""
