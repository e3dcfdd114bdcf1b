"""A weighted geometric mean of other estimators."""
