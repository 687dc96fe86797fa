"""The places that a miss is fetched from: the origin and the other sites."""
