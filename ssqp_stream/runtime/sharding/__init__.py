"""Snapshots that are too large for one call, and so are collected, stored and restored in shards."""
