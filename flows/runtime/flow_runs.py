"""Keep Prefect's record true when a command is stopped: no run of ours stays in the state Running."""

import time
from collections.abc import Iterable
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId, FlowRunFilterParentFlowRunId
from prefect.runtime import flow_run
from prefect.states import Cancelled

from nightflow.flows.runtime.server import drain
from nightflow.flows.runtime.stopping import hold_if_stopping

_START_S = 5  # for a flow that has been called to come into being
_CALLED: list[None] = []
_BEGUN: list[UUID] = []


def before_flow() -> None:
    """To be called just before a flow is. Between this and `inside_flow`, its run has no known id."""
    hold_if_stopping()
    _CALLED.append(None)


def inside_flow() -> None:
    _BEGUN.append(UUID(flow_run.id))
    hold_if_stopping()


def cancel_own() -> None:
    """Cancel the flow runs that this process began."""
    deadline = time.monotonic() + _START_S
    while len(_BEGUN) < len(_CALLED) and time.monotonic() < deadline:
        time.sleep(0.05)
    cancel(_BEGUN)


def cancel(flow_run_ids: Iterable[UUID]) -> None:
    """Mark as Cancelled whatever is unfinished of some flow runs, their subflows and their tasks."""
    if not (ids := list(flow_run_ids)):
        return
    with get_client(sync_client=True) as client:
        children = FlowRunFilter(parent_flow_run_id=FlowRunFilterParentFlowRunId(any_=ids))
        ids += [run.id for run in client.read_flow_runs(flow_run_filter=children)]
        ours = FlowRunFilter(id=FlowRunFilterId(any_=ids))
        for run in client.read_flow_runs(flow_run_filter=ours):
            if run.state and not run.state.is_final():
                client.set_flow_run_state(run.id, Cancelled(message="Stopped by a signal."), force=True)
        drain()  # tasks report their states as events
        for task in client.read_task_runs(flow_run_filter=ours):
            if task.state and not task.state.is_final():
                client.set_task_run_state(task.id, Cancelled(message="Stopped by a signal."), force=True)
