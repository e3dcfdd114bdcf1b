"""Revising current rates."""
