"""Constraints over the source's own rows: on every row, on average, and in the tail."""
