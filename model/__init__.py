"""Networks, demand, placements and scoring: arrays in, arrays out."""
