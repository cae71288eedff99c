"""What the row-by-row kernels' QP leaves out: l1, and a bound on the norm."""
