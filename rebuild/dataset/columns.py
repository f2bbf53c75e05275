"""Reconciles files that different releases wrote. A column that a file lacks is null in its rows."""

from collections.abc import Sequence

import pyarrow as pa


def merged_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """Every column of the schemas, with the order, types and metadata of the first that has it."""
    first = schemas[0]
    others = [schema for schema in schemas if schema != first]
    fields: dict[str, pa.Field] = {}
    for field in (field for schema in (first, *others) for field in schema):
        fields.setdefault(field.name, field)
    for schema in (first, *others):
        required = {field.name for field in schema if not field.nullable}
        fields |= {name: field.with_nullable(True) for name, field in fields.items() if name not in required}
    return pa.schema(fields.values(), first.metadata)


def same_columns(one: pa.Schema, other: pa.Schema) -> bool:
    """Ignores types, because a writer's are compact forms of a reader's."""
    return [(f.name, f.nullable) for f in one] == [(f.name, f.nullable) for f in other]


def null_column(field: pa.Field, rows: int) -> pa.Array:
    """Text is a dictionary, as it is when it is read from a file."""
    return pa.nulls(rows, pa.dictionary(pa.int32(), pa.string()) if field.type == pa.string() else field.type)


def conformed(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """The batch with the columns of `schema`. Those that it already has keep their types."""
    if same_columns(batch.schema, schema):
        return batch
    names = batch.schema.names
    columns = [batch[f.name] if f.name in names else null_column(f, len(batch)) for f in schema]
    fields = [field.with_type(column.type) for field, column in zip(schema, columns, strict=True)]
    return pa.RecordBatch.from_arrays(columns, schema=pa.schema(fields))
