"""The Parquet dataset: where its files lie, how a day is published, and how it is read."""
