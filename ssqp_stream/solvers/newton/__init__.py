"""The online Newton method, which is the default for a stream."""
