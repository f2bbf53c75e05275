"""Sockets and clocks around the protocol code."""
