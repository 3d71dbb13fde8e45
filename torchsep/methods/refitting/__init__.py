"""Learned PALM: a network's masks on the sources, with the filters refitted in between."""
