"""The fast training loop, and `Model.fit` for all that it is not known to handle."""
