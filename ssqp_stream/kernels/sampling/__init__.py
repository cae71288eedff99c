"""What decides which rows a stream keeps."""
