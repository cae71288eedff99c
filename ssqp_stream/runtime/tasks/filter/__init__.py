"""A filter job. One worker reads the source in order, and the workers share the keys between them.

The solver holds every filter's state and sends it along with the samples, so workers stay replaceable.
"""
