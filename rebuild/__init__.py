"""Books, Lynx tags, tables and the Parquet dataset."""
