"""The commands for serving real content."""
