"""Where a miss is fetched from, and how."""
