"""SSQP-Skip on sparse rows: the method, its steps, the workers' copies of the table, and the merge of their changes."""
