"""Which of a source's rows and columns a job sees."""
