"""Models with several linear predictors: their objective, their constraints and their names."""
