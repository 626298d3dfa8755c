"""Join the stages' sheets into whole tables, and let none through that fails its checks."""

from dataclasses import asdict

import numpy as np
import pyarrow as pa

from nightflow.datasets.errors import NightflowError
from nightflow.datasets.suites.tables import all_pass, faults_in
from nightflow.datasets.tables.network import ASSUMPTIONS, LINKS, NODES, VALIDATION
from nightflow.datasets.tables.output import StageOutput, joined
from nightflow.datasets.tables.registry import TABLES, schema_of, to_parquet
from nightflow.datasets.tables.schema import TableRows
from nightflow.tasks.lib.hydraulics.network import LinkKind, Network, NodeKind
from nightflow.tasks.publish.tables.stamp import Stamp
from nightflow.tasks.stage import stage


@stage("checking the tables", in_flow=True)
def tabulate(stamp: Stamp, network: Network, outputs: list[StageOutput]) -> dict[str, bytes]:
    """Every table as Parquet, by file name. A table that no stage filled is empty, with its schema."""
    output = joined(outputs)
    findings = (asdict(finding) for finding in output.findings)
    tables = [
        *output.tables,
        *_network_tables(network),
        VALIDATION.rows({"check_name": finding.pop("check"), **finding} for finding in findings),
        ASSUMPTIONS.rows(asdict(assumption) for assumption in output.assumptions),
    ]
    return _checked_files(
        stamp, {name: [sheet for sheet in tables if sheet.table == name] for name in TABLES}
    )


def checked_parquet(stamp: Stamp, name: str, tables: list[TableRows]) -> bytes:
    return _checked_files(stamp, {name: tables})[f"{name}.parquet"]


def _checked_files(stamp: Stamp, sheets: dict[str, list[TableRows]]) -> dict[str, bytes]:
    tables = [
        (TABLES[name], pa.concat_tables(sheet.rows for sheet in (TABLES[name].rows([]), *own)))
        for name, own in sheets.items()
    ]
    if not all_pass(tables):
        faults = (fault for table in tables for fault in faults_in(*table))
        raise NightflowError(
            "Nothing is published, since a table fails its checks. Please report this: " + "; ".join(faults)
        )
    return {f"{table.name}.parquet": _stamped(stamp, table.name, rows) for table, rows in tables}


def _stamped(stamp: Stamp, name: str, rows: pa.Table) -> bytes:
    shared = [pa.repeat(value, rows.num_rows) for value in (stamp.network, stamp.run_id, stamp.plan_date)]
    return to_parquet(pa.table([*shared, *rows.combine_chunks().columns], schema=schema_of(name)))


def _network_tables(network: Network) -> list[TableRows]:
    node_ids = np.array(network.node_ids, dtype=object)
    nodes = NODES.columns(
        node_id=node_ids,
        kind=[NodeKind(kind).name.lower() for kind in network.node_kind],
        elevation_m=network.elevation_m,
        base_demand_l_s=network.base_demand_m3_s * 1000,
        x=network.xy[:, 0].copy(),
        y=network.xy[:, 1].copy(),
    )
    links = LINKS.columns(
        link_id=network.link_ids,
        kind=[LinkKind(kind).name.lower() for kind in network.link_kind],
        from_node=node_ids[network.ends[:, 0]],
        to_node=node_ids[network.ends[:, 1]],
        length_m=network.length_m,
        diameter_mm=network.diameter_m * 1000,
    )
    return [nodes, links]
