"""Finds out how a text table is written. `dialect.sniff` is the one step, and each module answers one question."""
