"""The centralized policies of Zou et al., TEDC: Temporal-aware Edge Data Caching."""
