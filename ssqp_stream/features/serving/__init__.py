"""Events and labels that come apart: what is kept of each, and how it is read."""
