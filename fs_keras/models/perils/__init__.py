"""One model for each peril, and their sum."""
