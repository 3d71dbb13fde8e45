"""Blind `auto`: find the talkers, then refine their images through a table of stages."""
