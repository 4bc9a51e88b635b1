"""The results database: an index over run folders, which stay the record."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import sqlalchemy as sql
from pydantic import TypeAdapter
from sqlalchemy.exc import SQLAlchemyError

from labcal.core.errors import BenchError, InputError
from labcal.judge.yields import RunSummary
from labcal.records.record import limits_of_the_first_release

__all__ = ["Database"]

_VERSION = 1
_SETUP_LOCK = 0x6C616263
_TABLES = sql.MetaData()
_FORMAT = sql.Table("labcal_format", _TABLES, sql.Column("version", sql.Integer, primary_key=True))
_RUNS = sql.Table(
    "labcal_runs",
    _TABLES,
    sql.Column("id", sql.String(32), primary_key=True),
    *(
        sql.Column(name, sql.Text)
        for name in ("dut", "station", "operator", "started", "finished", "outcome", "folder")
    ),
    sql.Column("simulated", sql.Boolean, nullable=False),
    sql.Column("limits", sql.JSON, nullable=False),
)


def _time_limits(url: sql.URL) -> dict[str, Any]:
    """So that a database that hangs cannot hold up a line. They replace the URL's keys, so the user's own go in too."""
    given = {key: values[-1] for key, values in url.normalized_query.items()}
    if url.get_backend_name() == "sqlite":
        return {"timeout": float(given.get("timeout", 10))}
    options = given.get("options", os.environ.get("PGOPTIONS", ""))
    return {
        "connect_timeout": int(given.get("connect_timeout", os.environ.get("PGCONNECT_TIMEOUT", 5))),
        "options": f"-c statement_timeout=20000 {options}".strip(),  # of two values, the later one holds
    }


def _without_secrets(url: sql.URL) -> str:
    query = {key: value for key, value in url.query.items() if "password" not in key.lower()}
    return sql.URL.create(
        url.drivername, url.username, None, url.host, url.port, url.database, query
    ).render_as_string()


def _row(folder: Path, run: RunSummary) -> dict[str, Any]:
    """`is_one_unit` goes into each limit, so that the table keeps the columns of format 1."""
    row = asdict(run)
    mark = {"is_one_unit": row.pop("is_one_unit")}
    limits = [each | mark for each in row["limits"]]
    return row | {"outcome": run.outcome.value, "folder": str(folder.absolute()), "limits": limits}


def _summary_keys(row: sql.RowMapping) -> dict[str, Any]:
    limits = limits_of_the_first_release(row["limits"], row["outcome"])
    return {**row, "limits": limits, "is_one_unit": all(each.get("is_one_unit", True) for each in limits)}


class Database:
    """A SQLite file's path, or a PostgreSQL URL. The URL is never shown, since it may hold a password."""

    def __init__(self, where: str | Path) -> None:
        where = str(where)
        self._secrets = [
            secret for secret in re.findall(r"://[^:/]*:(.+)@|password=([^&\s]+)", where) for secret in secret if secret
        ]
        try:
            url = sql.make_url(where) if "://" in where else sql.URL.create("sqlite", database=where)
            self._secrets += [url.password] if url.password else []
            self._sqlite = url.get_backend_name() == "sqlite"
            if not self._sqlite and (
                url.get_backend_name() not in ("postgres", "postgresql") or "@" in (url.host or "")
            ):
                raise ValueError
            self.path = Path(url.database or "") if self._sqlite else None
            self.address = str(self.path.absolute()) if self.path else _without_secrets(url)
            """For a record to remember."""
            self._engine = sql.create_engine(
                url if self._sqlite else url.set(drivername="postgresql+psycopg"),
                poolclass=sql.NullPool,
                hide_parameters=True,
                connect_args=_time_limits(url),
            )
        except (SQLAlchemyError, ValueError):
            raise InputError("--db takes a file, or postgresql://USER:PASSWORD@HOST/NAME with any @ as %40.") from None
        except ImportError:
            raise InputError('PostgreSQL needs psycopg. Run pip install ".[postgres]".') from None

    @contextmanager
    def _open(self) -> Iterator[sql.Connection]:
        try:
            with self._engine.begin() as link:
                # Stations that meet an empty database at once must not all create its tables.
                link.exec_driver_sql(
                    "BEGIN IMMEDIATE" if self._sqlite else f"SELECT pg_advisory_xact_lock({_SETUP_LOCK})"
                )
                _TABLES.create_all(link)
                if (version := link.scalar(sql.select(_FORMAT.c.version))) is None:
                    link.execute(_FORMAT.insert().values(version=_VERSION))
                elif version > _VERSION:
                    raise InputError(f"the database has format version {version}. Upgrade labcal to open it.")
                yield link
        except SQLAlchemyError as error:
            reason = str(getattr(error, "orig", error)).splitlines()[0]
            for secret in self._secrets:
                reason = reason.replace(secret, "***")
            raise BenchError(f"the database failed: {reason}. Check that it is up, and --db.") from None

    def store(self, runs: Iterable[tuple[Path, RunSummary]]) -> int:
        """Each run is kept once, as it last ended. Returns how many were new or had changed."""
        stored = 0
        with self._open() as link:
            for folder, run in runs:
                known = link.scalar(sql.select(_RUNS.c.finished).where(_RUNS.c.id == run.id))
                only_begun = known == run.started != run.finished  # it gives way even if the clock has stepped back
                if known is None or known < run.finished or only_begun:
                    link.execute(_RUNS.delete().where(_RUNS.c.id == run.id))
                    link.execute(_RUNS.insert().values(_row(folder, run)))
                    stored += 1
        return stored

    def runs(self) -> list[RunSummary]:
        """Oldest first."""
        with self._open() as link:
            rows = link.execute(_RUNS.select().order_by(_RUNS.c.started)).mappings().all()
        return TypeAdapter(list[RunSummary]).validate_python(list(map(_summary_keys, rows)))
