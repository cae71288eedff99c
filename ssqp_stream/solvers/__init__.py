"""The algorithms, as steps on explicit state. Nothing here knows of files, Ray or JSON."""
