"""The kernels of prediction intervals."""
