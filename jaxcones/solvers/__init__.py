"""Iterative methods that know a set only by its interface."""
