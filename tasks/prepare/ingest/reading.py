"""Read a user's file. EPANET 2.3 is the reader of record, and the user's text is kept for patching."""

from dataclasses import dataclass

from nightflow.datasets.clock import DAY_S
from nightflow.datasets.config.run import NetworkFile
from nightflow.datasets.inp.mending import mended
from nightflow.datasets.limits import MAX_STEPS_PER_DAY
from nightflow.datasets.notes import Finding, at_line, settle
from nightflow.datasets.source import Source
from nightflow.datasets.tables.output import StageOutput
from nightflow.tasks.lib.hydraulics.isolation import isolated
from nightflow.tasks.lib.hydraulics.model import Model
from nightflow.tasks.lib.hydraulics.toolkit import EpanetError, Project
from nightflow.tasks.prepare.ingest.refusals import explain
from nightflow.tasks.stage import stage


@dataclass(frozen=True, eq=False)
class Ingested:
    model: Model
    findings: tuple[Finding, ...]

    @property
    def output(self) -> StageOutput:
        return StageOutput(findings=self.findings)


def read_model(source: Source, encoding: str | None = None) -> Ingested:
    inp, findings = mended(source, encoding)
    settle(source.name, findings)
    while True:
        text = str(inp)
        try:
            model = Model.read(text)
            Project(text).close()  # the solver has checks of its own
            break
        except EpanetError as error:
            findings += explain(error.report, inp)
            settle(source.name, findings)
            if str(inp) == text:
                settle(
                    source.name,
                    [at_line("error", "epanet", 0, f"EPANET refuses it with error {error.code}.")],
                )
    step_s = model.network.times.hydraulic_step_s
    if DAY_S // step_s >= MAX_STEPS_PER_DAY:
        message = (
            f"a step of {step_s} s makes {DAY_S // step_s:,} steps a day; the limit is {MAX_STEPS_PER_DAY:,}."
            " Lengthen the hydraulic, pattern and report steps in [TIMES]."
        )
        findings.append(at_line("error", "limit", 0, message))
    return Ingested(model, settle(source.name, findings))


@stage("reading the model", config="network")
def read_safely(source: Source, config: NetworkFile) -> Ingested:
    """Read the file in a process of its own, where a crash or a hang harms nothing."""
    return isolated(source.name, config.timeout_s, read_model, source, config.encoding)
