"""HTTP itself: cache keys, headers, the caching rules, responses and connections."""
