"""How predictions that are made before their labels come are scored, and given intervals."""
