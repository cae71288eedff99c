"""SSQP-Skip on sparse rows: the steps, the workers' copies of the table, and the merge of their changes."""
