"""Holds a rebuilt Level 2 feed against the same venue's Level 1."""
