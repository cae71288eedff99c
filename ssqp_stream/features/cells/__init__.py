"""A column's cells, read as numbers, labels, text, keys or times."""
