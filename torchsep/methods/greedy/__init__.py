"""Blind stereo methods that pick atoms one after another, and group them by direction."""
