"""Tries, for `valleyfill check`, the brokers of the fleet, of the state of charge and of Home Assistant."""

import contextlib
import queue
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo

from agent.config import AgentConfig
from agent.config.soc_source import Topic
from agent.driver import client
from valleyfill.model.errors import FormatError, InputError, UnavailableError
from valleyfill.model.slots import DAY_S
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Received, Refused
from valleyfill.protocol.messages import Clusters
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.mqtt_link import Login, MqttLink

Checks = dict[str, tuple[bool, str]]
"""By name: whether it passed, and what to say."""

_CONNECT_S = 8.0
_RETAINED_S = 2.0


@dataclass(slots=True)
class _LoginResult:
    problem: str = ""
    first: Received | None = None


def ask_agent(config: AgentConfig, status: Json) -> Checks:
    """Check the brokers by asking the running agent, since a second login under its name would end its own."""
    try:
        links = client.ask(config.state_dir, "links")
    except UnavailableError:
        links = {}  # it still runs an earlier release
    if status["fleet_reachable"]:
        warning = _zone_warning(config, links.get("fleet_timezone", ""))
        checks = {"broker": (True, f"The running agent reaches the aggregator.{warning}")}
    else:
        checks = {"broker": (False, "The running agent does not reach the aggregator. See its status.")}
    for name in _others(config).keys() & links.keys():
        checks[name] = not links[name], links[name] or "The running agent has no trouble with its broker."
    return dict(sorted(checks.items()))


def try_each(config: AgentConfig) -> Checks:
    """Check the brokers by logging in to each, while no agent runs."""
    checks = {"broker": _try_fleet(config)}
    for name, (broker, filters) in _others(config).items():
        try:
            problem = _try(config, broker, filters, wait_s=0.0).problem
        except InputError as error:
            problem = str(error)
        checks[name] = not problem, f"{problem} Check [{name}]." if problem else f"{broker} answers."
    return checks


def _others(config: AgentConfig) -> dict[str, tuple[Broker, list[str]]]:
    others = {}
    if isinstance(config.soc_source, Topic):
        others["level"] = config.soc_source.broker or config.broker, [config.soc_source.name]
    if home := config.channels.home_assistant:
        controls = f"valleyfill/{config.fleet}/{topics.vehicle(config.settings.vehicle, 'home')}/set/+"
        others["home_assistant"] = home.broker, [f"{home.prefix}/status", controls]
    return others


def _try_fleet(config: AgentConfig) -> tuple[bool, str]:
    leaves = (topics.CLUSTERS, topics.vehicle(config.settings.vehicle, "grant"))
    result = _try(config, config.broker, [f"valleyfill/{config.fleet}/{leaf}" for leaf in leaves], _RETAINED_S)
    if result.problem:
        return False, f"{result.problem} Check [broker]."
    if result.first is None:
        return False, (
            f"{config.broker} answers, but no aggregator of fleet {config.fleet} has spoken there yet. Check that "
            '"valleyfill-fleet serve" runs, and that fleet is written as in its fleet.toml, capitals too.'
        )
    zone_name = ""
    with contextlib.suppress(FormatError):
        zone_name = codec.unpack(result.first.payload, Clusters).timezone
    return True, f"{config.broker} answers, and knows fleet {config.fleet}.{_zone_warning(config, zone_name)}"


def _try(config: AgentConfig, broker: Broker, filters: Sequence[str], wait_s: float) -> _LoginResult:
    """Log in, subscribe to these whole topics, and wait so long for a message."""
    events: queue.SimpleQueue[LinkEvent] = queue.SimpleQueue()
    login = Login(broker, config.fleet, f"check:{config.settings.vehicle}", topics=(), outside=filters)
    result = _LoginResult(problem=f"No connection to {broker} (no answer).")
    until_s = time.monotonic() + _CONNECT_S
    with contextlib.closing(MqttLink(login, events.put)) as link, contextlib.suppress(queue.Empty):
        while True:
            event = events.get(timeout=0.0 if result.first else max(0.0, until_s - time.monotonic()))
            if isinstance(event, Disconnected):
                return _LoginResult(problem=f"No connection to {broker} ({event.reason}).")
            if isinstance(event, Refused) and event.filters:
                return _LoginResult(problem=f"{broker} does not grant this login {', '.join(event.filters)}.")
            if isinstance(event, Connected):
                if not link.flush(_CONNECT_S):
                    return _LoginResult(problem=f"{broker} takes the login, but does not answer a subscription.")
                result.problem = ""
                until_s = time.monotonic() + wait_s
            elif isinstance(event, Received):
                result.first = result.first or event
    return result


def _zone_warning(config: AgentConfig, fleets: str) -> str:
    try:
        if _offsets(ZoneInfo(fleets)) == _offsets(config.settings.zone):
            return ""
    except (ValueError, LookupError, OSError):
        return ""  # an aggregator of release 0.1 names none
    return (
        f" Warning: the fleet is in {fleets} time, but the trips are read in {config.settings.zone} time. "
        f"If that is not meant, correct timezone in {config.path}."
    )


def _offsets(zone: tzinfo) -> list[object]:
    """The zone's offsets from UTC through the coming year, by which two names for the same time compare equal."""
    today_s = time.time() // DAY_S * DAY_S
    return [datetime.fromtimestamp(today_s + day * DAY_S, zone).utcoffset() for day in range(366)]
