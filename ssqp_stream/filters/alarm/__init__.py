"""Guaranteed intervals for the weights, and the alarm that no weights explain the readings."""
