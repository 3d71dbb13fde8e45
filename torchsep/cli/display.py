"""Progress bars and tables. Users' text is never read as markup."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text


@contextmanager
def progress_bar(label: str, visible: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. The bar shows on a terminal only."""
    console = Console(stderr=True)
    columns = TextColumn(label, markup=False), BarColumn(), TaskProgressColumn()
    hidden = not (visible and console.is_terminal)
    with Progress(
        *columns, TimeRemainingColumn(), console=console, transient=True, disable=hidden
    ) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows; floats get two decimals and are aligned right."""
    rows = list(rows)
    numeric = [any(isinstance(row[i], float) for row in rows) for i in range(len(header))]
    columns = (
        Column(Text(name), justify="right" if number else "left", overflow="fold")
        for name, number in zip(header, numeric, strict=True)
    )
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*(Text(f"{x:.2f}" if isinstance(x, float) else str(x)) for x in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)
