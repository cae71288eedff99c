"""A stream that predicts for each event at once, and learns it when its label comes."""
