"""Intersections, preimages and weighted projections, on one splitting."""
