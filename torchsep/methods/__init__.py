"""Separation methods: short recipes over operators, shrinkages and solvers."""
