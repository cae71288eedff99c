"""Passes over many keys' models."""
