"""The edge agent: its cache, request log, forecaster and decentralized policies."""
