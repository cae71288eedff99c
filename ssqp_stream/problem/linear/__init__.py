"""The parts of a linear model's objective, which `problem.linear_model` puts together."""
