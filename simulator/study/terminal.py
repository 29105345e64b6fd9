"""A study's progress and result in the terminal."""

import contextlib
from collections.abc import Iterator

from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table

from simulator.study import summary
from simulator.study.scenario import Progress
from valleyfill.runtime.command_socket import Json


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    console = Console(stderr=True)
    with Bar(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)


def print_result(result: Json) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    header, *rows = summary.table(result, brief=len(result["policies"]) > 4)
    if len(rows) <= 4:
        header, *rows = map(list, zip(header, *rows, strict=True))
    table = Table(box=None, padding=(0, 1, 0, 0))
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if index else "left", min_width=max(len(row[index]) for row in rows))
    for row in rows:
        table.add_row(*row)
    console.print(result["answer"], "", table, sep="\n", crop=False)
    for note in result["notes"]:
        console.print(f"! {note}", soft_wrap=True)
