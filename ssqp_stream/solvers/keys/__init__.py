"""A model for each key: where the keys live, the prior that they may share, and what is published of them."""
