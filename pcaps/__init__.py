"""Capture files in, UDP and TCP payloads out. Knows nothing of ITCH."""
