"""The manual agrees with the commands, and its links lead somewhere."""

import re
from pathlib import Path

import click
import pytest

import agent.cli
import aggregator.cli
import simulator.cli
from agent.protocol import states
from aggregator.ledger import account_states
from aggregator.protocol import link_states
from firmware_bridge import models

ROOT = Path(__file__).parents[1]
PROGRAMS = {"valleyfill": agent.cli.cli, "valleyfill-fleet": aggregator.cli.cli, "valleyfill-sim": simulator.cli.cli}


def offered(group, prefix=""):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from offered(command, f"{name} ")
        else:
            names = [name for parameter in command.params for name in (*parameter.opts, *parameter.secondary_opts)]
            options = {name for name in names if name.startswith("--")}
            yield prefix + name, options - {"--config", "--json"}


@pytest.mark.parametrize("program", PROGRAMS)
def test_the_reference_has_each_command_with_just_its_options(program):
    section = (ROOT / "docs/reference.md").read_text().split(f"### `{program}`\n")[1].split("\n#")[0]
    rows = re.findall(r"(?m)^\| `([a-z -]*[a-z])[^|]*\|([^|]*)\|", section)
    listed = {name: set(re.findall(r"--[a-z-]+", options)) for name, options in rows}
    assert listed
    assert listed == dict(offered(PROGRAMS[program]))


def test_every_charger_model_has_its_row_and_is_counted():
    rows = re.findall(r"(?m)^\| `([a-z0-9-]+)` \|", (ROOT / "docs/chargers.md").read_text())
    assert set(models.names()) <= set(rows)
    assert f"[{len(models.names())} charger models]" in (ROOT / "README.md").read_text()


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_no_link_is_broken():
    broken = []
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


@pytest.mark.parametrize(
    ("heading", "transitions"),
    [
        ("The agent's side, for its questions", states.TRANSITIONS),
        ("The agent's side, for its confirmations", states.CONFIRM_TRANSITIONS),
        ("The aggregator's side, for each vehicle", account_states.TRANSITIONS),
        ("The aggregator's side, for its link to the broker", link_states.TRANSITIONS),
    ],
)
def test_the_protocol_page_shows_each_table_of_the_code(heading, transitions):
    section = (ROOT / "docs/protocol.md").read_text().split(f"### {heading}\n")[1].split("\n#")[0]
    _, *rows = re.findall(r"(?m)^\| ([^|]+) \| ([^|]+) \| ([^|]+) \| [^|]+ \|$", section)
    coded = {(state.value, event.value): after.value for (state, event), after in transitions.items()}
    every = {state for state, _ in coded}
    shown = {
        (each, event): next_state
        for state, event, next_state in rows
        for each in (every if state == "any" else [state])
    }
    assert shown == coded


def test_every_source_path_that_a_page_names_exists():
    folders = "agent|aggregator|benchmarks|config|firmware_bridge|simulator|tests|valleyfill"
    named = {
        path
        for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md"))
        for path in re.findall(rf"`((?:{folders})/[\w/]*(?:\.py|\.toml|/))`", page.read_text())
    }
    assert len(named) > 50
    assert [path for path in sorted(named) if not (ROOT / path).exists()] == []
