"""Learning one row at a time, with a model for each key if there are keys."""
