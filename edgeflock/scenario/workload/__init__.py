"""Items and requests: read from files, or generated."""
