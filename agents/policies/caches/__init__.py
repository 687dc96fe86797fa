"""Per-request caches, such as LRU."""
