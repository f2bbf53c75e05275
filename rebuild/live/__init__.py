"""Live traffic through the pipeline, into a dataset that can be read, and continued, while it grows."""
