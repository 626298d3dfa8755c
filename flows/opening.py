"""The opening of the DAG: from the user's files to the models of the typical day and the plan day."""

from dataclasses import dataclass

from nightflow.datasets.feeds.grid import encoding_doubts
from nightflow.datasets.feeds.values import ExistingDmas, Occasion
from nightflow.datasets.source import Source, read_source
from nightflow.datasets.tables.account import Account, joined
from nightflow.flows.job import Job
from nightflow.tasks.dma.task import dma
from nightflow.tasks.feeds.task import await_feeds, existing_dmas, plan_day
from nightflow.tasks.hydraulics.districts import Districts
from nightflow.tasks.hydraulics.model import Model
from nightflow.tasks.hydraulics.plan import Plan
from nightflow.tasks.ingest.task import ingest
from nightflow.tasks.leakage.task import leakage
from nightflow.tasks.night_flow.task import night_flow
from nightflow.tasks.reference.task import reference
from nightflow.tasks.validate.task import validate


@dataclass(frozen=True, eq=False)
class Days:
    typical: Model
    plan_day: Model  # the same object, if no feed changes the day
    districts: ExistingDmas | Districts | None  # if they are settled already
    sources: dict[str, Source]
    account: Account


def prepare(job: Job) -> Days:
    c, sources = job.config, dict[str, Source]()
    ingested = ingest(job.model, c.network)
    validated = validate(job.model.name, ingested.model, c.network.timeout_s)
    typical = leakage(ingested.model, c.leakage, c.tariff, c.service.required_pressure_m)
    model = typical.model
    occasion = Occasion(
        job.plan_date,
        model.network.times.start_clock_s,
        c.nightly.timezone,
        c.feeds.date_order,
        c.feeds.encoding,
    )
    feeds = await_feeds(c.feeds, occasion)
    accounts = [
        Account((), ingested.findings + validated.findings, (*typical.assumptions, *feeds.assumptions))
    ]

    districts: ExistingDmas | Districts | None = None
    if c.dma.existing:
        sources["existing_dmas"] = read_source(c.dma.existing)
        districts = existing_dmas(sources["existing_dmas"], c.feeds.encoding)
    if flows := feeds.values.get("night_flow"):
        # The loggers name DMAs, so those are drawn first, and kept while their leakage is calibrated.
        study = reference.named("uncalibrated")(model, c.service, c.pumps.max_starts)
        costs = c.economics.meter_cost, c.economics.closure_cost
        logged = dma.named("logged_dma")(study, Plan(), c.dma, *costs, c.search, districts).districts
        calibration = night_flow(model, logged, flows, c.night_flow, c.leakage.exponent)
        model, districts = calibration.model, districts or logged
        accounts.append(calibration.account)

    day, (prices, demand, levels) = model, map(feeds.values.get, ("prices", "demand", "tank_levels"))
    if prices or demand or levels:
        fed = plan_day(model, c.tariff, prices, demand, levels)
        day = fed.model
        accounts.append(fed.account)
    sources |= feeds.sources
    accounts += [Account(findings=encoding_doubts(source, c.feeds.encoding)) for source in sources.values()]
    return Days(model, day, districts, {"model": job.model} | sources, joined(accounts))
