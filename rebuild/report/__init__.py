"""A day at a glance, as one HTML file: figures gathered here, and drawn by the page's scripts."""
