"""The quadratic program behind each step, its back ends and its check."""
