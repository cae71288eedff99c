"""Records that come with a schema: what their logical types mean, and how their schemas evolve."""
