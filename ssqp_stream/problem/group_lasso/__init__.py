"""The penalty on the Euclidean norms of groups of coefficients."""
