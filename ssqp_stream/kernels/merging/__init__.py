"""Kernels that make several workers' steps on sparse rows into one."""
