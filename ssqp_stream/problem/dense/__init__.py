"""Dense rows that are held by columns, and the curvature of any dense rows."""
