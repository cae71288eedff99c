"""A job's history, replayed with its true delays, and its predictions beside those of simple baselines."""
