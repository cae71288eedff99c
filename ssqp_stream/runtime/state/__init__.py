"""A job's state folder: its checkpoints, and the earlier ones that it keeps."""
