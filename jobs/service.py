"""A web service that takes events, runs the jobs and answers queries, all in one process.

    pip install fastapi uvicorn
    bicore-db compile
    uvicorn service:app

Start it in the folder that has this file and `service.toml`. Use one worker, since only one process
can hold the database. It checks nobody's identity, so keep it behind something that does.
"""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC
from typing import Annotated, Literal

from apscheduler.schedulers.background import BackgroundScheduler
from fastapi import FastAPI, Query, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

import bicore_db
from bicore_db import analysis

Id = Annotated[int, Field(ge=-(2**63), lt=2**63)]  # The graph would keep a larger one as text.
Top = Annotated[int, Query(ge=1, le=100)]


class Event(BaseModel, extra="forbid"):
    user: Id
    item: Id
    op: Literal["insert", "add", "remove"] = "add"
    weight: float = 1
    time: str | float | None = None  # ISO text, or seconds since 1970. `Spool.send` checks it.


class Offer(BaseModel):
    item: int
    score: float


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    """The jobs and this `Graph` open the same file, and so share one copy of it in memory."""
    with bicore_db.connect("graph.duckdb") as app.state.graph:
        # APScheduler would warn each time that a drain is still busy when the next is due.
        logging.getLogger("apscheduler").setLevel(logging.ERROR)
        scheduler = BackgroundScheduler(timezone=UTC)  # It cannot read every form of TZ.
        bicore_db.add_jobs(scheduler, "service.toml")
        scheduler.start()
        try:
            yield
        finally:
            scheduler.shutdown()


app = FastAPI(lifespan=lifespan)
spool = bicore_db.Spool("incoming")


@app.exception_handler(bicore_db.BicoreError)
def explain(_: Request, error: bicore_db.BicoreError) -> JSONResponse:
    if isinstance(error, KeyError | ValueError):
        return JSONResponse({"detail": error.cause}, 404 if isinstance(error, KeyError) else 422)
    logging.getLogger(__name__).error("%s", error)  # It may name files, so the client is not told.
    return JSONResponse({"detail": "try again later"}, 503)


# Our calls block. These routes are not async, so FastAPI runs each on a thread.


@app.post("/events", status_code=202)
def take_events(events: list[Event]) -> None:
    """The events are on the disk when this returns, and the next drain applies them once."""
    spool.send([(each.op, each.user, each.item, each.weight, each.time) for each in events])


@app.get("/recommendations/{user}")
def recommendations(user: int, top: Top = 10) -> list[Offer]:
    found = analysis.recommend(app.state.graph, upper=user, top=top)
    return [Offer(item=item, score=score) for item, score in found.items]


@app.get("/similar/{item}")
def similar(item: int, top: Top = 10) -> list[Offer]:
    found = analysis.similar(app.state.graph, lower=item, top=top)
    return [Offer(item=other, score=score) for other, score in found]
