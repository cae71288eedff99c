"""Predictions between two QPs."""
