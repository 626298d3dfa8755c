"""The checks that gate publishing, made from the registry of fields."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import pyarrow as pa

from nightflow.datasets.suites.runner import Expectation, between, failures, one_of, present
from nightflow.datasets.tables.schema import Table

_ROUNDING = 1e-9  # sums of floats may pass a bound by this much


def all_pass(tables: Iterable[tuple[Table, pa.Table]]) -> bool:
    """Each expectation takes milliseconds, so the columns that share one are checked as one column.

    Each value is checked once, since a city's ids come millions of times.
    """
    expectations, columns = dict[str, Expectation](), defaultdict[str, list[pa.Array]](list)
    for table, rows in tables:
        if _has_twin_rows(table, rows):
            return False
        for one in _suite(table):
            expectations[key := f"{one.kind} {one.arguments} {rows[one.column].type}"] = one
            columns[key] += rows[one.column].chunks
    return not any(
        failures({one.column: pa.chunked_array(columns[key]).unique().to_pandas()}, [one])
        for key, one in expectations.items()
        if columns[key]
    )


def _has_twin_rows(table: Table, rows: pa.Table) -> bool:
    keys = list(table.key)
    return bool(keys) and rows.group_by(keys, use_threads=False).aggregate([]).num_rows < rows.num_rows


def faults_in(table: Table, rows: pa.Table) -> list[str]:
    columns = {field.name: rows[field.name].to_pandas() for field in table.fields}
    faults = [
        f"{table.name}.{expectation.column} {expectation.problem} in {len(wrong)} rows, such as"
        f" {columns[expectation.column][wrong[0]]}"
        for expectation, wrong in failures(columns, list(_suite(table)))
    ]
    if _has_twin_rows(table, rows):
        faults.append(f"{table.name} has rows with the same {', '.join(table.key)}")
    return faults


def _suite(table: Table) -> Iterator[Expectation]:
    for field in table.fields:
        if not field.nullable:
            yield present(field.name, "is null")
        if field.choices:
            yield one_of(field.name, field.choices, "is none of its choices")
        if field.kind == "float" or field.minimum is not None:
            low = None if field.minimum is None else field.minimum - _ROUNDING
            yield between(
                field.name,
                low,
                None if field.maximum is None else field.maximum + _ROUNDING,
                "is out of range",
            )
