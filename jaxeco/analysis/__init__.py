"""Equilibria, stability, bifurcations, long-run behaviour and sensitivity."""
