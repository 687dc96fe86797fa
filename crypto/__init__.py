"""Keys, credentials and the signed-contract handshake."""
