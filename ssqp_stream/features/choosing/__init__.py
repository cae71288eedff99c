"""What a source's columns hold, which features are made of them, and what the user is told of that."""
