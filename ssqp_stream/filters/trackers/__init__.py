"""Estimators that run beside the set-membership step, and the choice between them and it."""
