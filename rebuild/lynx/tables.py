"""The tables that only Lynx's periodic book fills."""

from rebuild.schema import Table

LYNX_TABLES: tuple[Table, ...] = ()
