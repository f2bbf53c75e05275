"""Encodes Parquet for just our five column types. Read file.py, then column_chunk.py.

pyarrow's general-purpose writer would be half the cost of a conversion. Reading is left to pyarrow, and the
tests read these files with it, DuckDB, Polars and pandas. Field and enum numbers are from `parquet.thrift`.
"""
