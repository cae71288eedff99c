"""Finding strings among many."""
