"""What a site keeps: bodies, their index, and its log."""
