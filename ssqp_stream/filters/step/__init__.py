"""The set-membership step: the sample loop, its projection, and what it infers from its errors."""
