"""Users who move: by positions on their requests, by a table, or by a model."""
