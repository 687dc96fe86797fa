"""What the map shows: where sites are, and what they held in each slot."""
