"""The integer program that every exact policy builds on, and its solver."""
