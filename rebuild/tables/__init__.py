"""Declares the tables and turns records into batches of rows. Start with schema.py and definitions.py."""
