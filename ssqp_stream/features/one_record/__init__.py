"""A single record's features, read without making a table of it."""
