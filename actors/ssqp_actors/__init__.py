"""The Ray engine of ssqp-stream."""
