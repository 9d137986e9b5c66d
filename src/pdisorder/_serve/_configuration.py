"""The service's file, checked as far as that needs no server."""

from __future__ import annotations

import datetime as dt
import difflib
import hashlib
import json
import re
import tomllib
import urllib.parse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._alerts import Alerting
from .._base import _checks
from .._base._calendar import SECOND, Calendar, duration
from .._base._text import pairs_in
from .._base._types import FilePath, Record
from .._monitor._engine import Budget, CalendarInputs, candidate_periods
from .._reading._formats._prometheus import bins_of, query_of
from .._reading._source import Options, Source
from .._reading._values._dates import is_date
from .._scan._plan import KEYWORDS, Plan
from .._scan._resuming import DEFINING

LISTEN = "127.0.0.1:9464"
_OF_THE_SERVICE = "listen", "state", "external_url", "monitor"
_OF_A_MONITOR = {"name", "query", "annotations", *KEYWORDS, *Options.__annotations__} - {"executor"}
# A monitor whose counts or bins have changed needs a new state.
_OF_A_STATE = *DEFINING, "stream", "bin_width", "periods", "history", "replicas"


@dataclass(frozen=True)
class Entry:
    """One monitor of the file. `keywords` are those of `scan`, and `width` is in seconds."""

    name: str
    query: str
    keywords: Record
    state: Path
    journal: Path
    width: float = 0.0

    def source(self) -> Source:
        options = {k: x for k, x in self.keywords.items() if k in Options.__annotations__}
        return Source.of(self.name, options, reported=True)

    def plan(self) -> Plan:
        """Return the plan of its scan, which posts nothing itself."""
        own = {k: x for k, x in self.keywords.items() if k in KEYWORDS and "alert" not in k}
        return replace(Plan(workers=1), **own, state=self.state, is_complete=True)

    def alerting(self, address: str) -> Alerting | None:
        """Return where its alerts go, with a link to its page at the service's `address`."""
        alerting = Alerting.of(dict.fromkeys(KEYWORDS) | self.keywords, _key_of)
        if alerting is None:
            return None
        labels = {"monitor": self.name} | alerting.labels
        return replace(alerting, labels=labels, link=address + self.path)

    @property
    def path(self) -> str:
        return f"/monitors/{urllib.parse.quote(self.name, safe='')}"


@dataclass(frozen=True)
class Configuration:
    listen: tuple[str, int]
    folder: Path
    external_url: str | None
    entries: dict[str, Entry]


def configuration_in(path: FilePath, prior_of: Callable[[str], Any]) -> Configuration:
    """Raise a ValueError that names the first fault. `prior_of` reads the text of a prior."""
    try:
        return _configuration(
            tomllib.loads(Path(path).read_text("utf-8-sig")), Path(path), prior_of
        )
    except (RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _configuration(file: Record, path: Path, prior_of: Callable[[str], Any]) -> Configuration:
    _check_keys(file, {*_OF_THE_SERVICE, *_OF_A_MONITOR} - {"name", "query"})
    if not isinstance(file.get("state"), str):
        raise ValueError('name a folder for the monitors, as in state = "/var/lib/pdisorder"')
    tables, folder = file.get("monitor"), path.absolute().parent / file["state"]
    if not (isinstance(tables, list) and tables and all(isinstance(x, dict) for x in tables)):
        raise ValueError("it has no [[monitor]]")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"state must be a folder, but {folder} is a file")
    defaults = _renamed({key: x for key, x in file.items() if key not in _OF_THE_SERVICE})
    entries: dict[str, Entry] = {}
    for number, table in enumerate(tables, 1):
        name = table.get("name")
        try:
            _check_keys(table, _OF_A_MONITOR)
            entry = _entry(_with_defaults(_renamed(table), defaults), path, folder, prior_of)
            if any(x.name == name or x.state == entry.state for x in entries.values()):
                raise ValueError("another monitor has its name, or its state")
        except (OSError, TypeError, ValueError) as error:
            cause = str(error).removeprefix(f"{name}: ")
            raise ValueError(f"monitor {name or number!r}: {cause}") from None
        entries[entry.name] = entry
    url = file.get("external_url")
    if url is not None and not re.fullmatch(r"https?://[^\s@?#]+", str(url)):
        raise ValueError("external_url must be an address such as https://example.org/pdisorder")
    listen = _address(file.get("listen", LISTEN))
    return Configuration(listen, folder, url and url.rstrip("/"), entries)


def _check_keys(table: Record, known: set[str]) -> None:
    for key in sorted(table.keys() - known):
        close = difflib.get_close_matches(key, known, 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        if key in _OF_THE_SERVICE:
            hint = "; it belongs at the top, before the first [[monitor]]"
        raise ValueError(f"{key!r} is not a known key{hint}")


def _renamed(table: Record) -> Record:
    """Return it with the names of `scan`, whose `labels` is a word and not a table."""
    renamed = {"annotations": "alert_annotations"}
    renamed |= {} if isinstance(table.get("labels"), str) else {"labels": "alert_labels"}
    return {renamed.get(key, key): value for key, value in table.items()}


def _key_of(keyword: str) -> str:
    return keyword.removeprefix("alert_")


def _with_defaults(table: Record, defaults: Record) -> Record:
    keywords = defaults | table
    for key in {"alert_labels", "alert_annotations"} & keywords.keys():
        shared, own = (pairs_in(_key_of(key), x.get(key), "=") for x in (defaults, table))
        keywords[key] = shared | own
    if not keywords.get("alertmanager"):  # Its alerts are only logged and shown.
        keywords = {key: x for key, x in keywords.items() if "alert" not in key or key in table}
    return keywords


def _entry(keywords: Record, path: Path, folder: Path, prior_of: Callable[[str], Any]) -> Entry:
    name, query = keywords.pop("name", None), keywords.pop("query", None)
    if not (isinstance(name, str) and re.fullmatch(r"\w[^\0-\x1f]{0,99}", name)):
        raise ValueError(
            "it needs a name of up to 100 characters that begins with a letter or digit"
        )
    if not isinstance(query, str) or "prometheus" not in keywords:
        raise ValueError("it needs a query, and the address of the prometheus to ask")
    for key in keywords.keys() & {"prior"}:
        keywords[key] = prior_of(_checks.instance(key, keywords[key], str))
    for key in (x for x in keywords if x.endswith("_file") or x == "state"):
        keywords[key] = path.absolute().parent / _checks.instance(key, keywords[key], str)
    defining = [" ".join(query.split()), *map(keywords.get, _OF_A_STATE)]
    stem = f"{re.sub(r'[^a-zA-Z0-9_-]', '_', name)}.{_checksum(name)}"
    state = keywords.pop("state", folder / f"{stem}.{_checksum(defining)}.json")
    entry = Entry(name, query, keywords, state, folder / f"{stem}.alerts.json")
    return replace(entry, width=_checked_width(entry) / SECOND)


def _checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:8]


def _checked_width(entry: Entry) -> float:
    """Try each keyword on bins that begin where the query would. Return their width, in ticks."""
    source, plan = entry.source(), entry.plan()
    entry.alerting("")
    query = replace(query_of(entry.query, vars(plan), source), end=plan.end)
    first, _, step = bins_of(query, source)
    width = step if plan.bin_width is None else duration("bin_width", plan.bin_width)[0]
    clock = Calendar(first, int(width), True, source.zone or dt.UTC)
    asked = plan.false_alarm_every, plan.direction, plan.ratio, plan.prior, plan.false_alarm
    Budget.of(clock, *asked).asking(vars(plan), clock)
    if "now" in (plan.accept if isinstance(plan.accept, list) else [plan.accept]):
        raise ValueError('accept = "now" would accept every change; write the time')
    # A state may be older than the span of a first query, so these may lie before that.
    early = clock.shifted(-first // int(width))
    CalendarInputs.of(clock, 1, plan.holidays, None, source).ignoring(plan.ignore, early, source)
    CalendarInputs().accepting(plan.accept, early, source, None)
    if plan.periods is not None:
        candidate_periods(plan.periods, clock)
    for name, value in (("history", plan.history), ("provisional", plan.provisional)):
        if value and not is_date(str(value)) and not re.fullmatch(r"[0.]+ *[a-z]*", str(value)):
            clock.bins_in(name, value)
    if plan.covariates:
        raise ValueError("covariates are columns of a table, which a query does not have")
    _checks.instance("replicas", plan.replicas or False, bool)
    _checks.integer("workers", plan.workers)
    return width


def _address(text: Any) -> tuple[str, int]:
    found = re.fullmatch(r"\[?([\w.:%-]*?)\]?:(\d{1,5})", str(text))
    if not found or int(found[2]) > 65535:
        raise ValueError(f'listen must be a host and a port, such as "{LISTEN}"')
    return found[1], int(found[2])
