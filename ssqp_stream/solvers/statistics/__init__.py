"""Standard errors, penalties that are found from the rows, and constraints on groups, in solves and on streams."""
