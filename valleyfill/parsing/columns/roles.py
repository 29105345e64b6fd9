"""Which column of a table has which role: by --column, or else by its heading and its cells."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.parsing.sheets import duration_cells, headings, units
from valleyfill.parsing.sheets.named_sheet import Named
from valleyfill.parsing.sheets.open_questions import Questions, listed
from valleyfill.parsing.sheets.sheet import Sheet

DURATION_ROLES = {"hours": 3600, "minutes": 60, "seconds": 1}
COMMON_ROLES = ("date", *DURATION_ROLES, "ignore", "sheet")
_UNIT_ROLES = ("kw", "w", "mw", "kwh", "wh", "miles", "km")
_AMPS_FIX = "kW is amps times volts times phases, divided by 1,000: 63 A on three phases at 230 V is 43.5 kW."


def typed_columns(typed: Iterable[str], roles: Sequence[str]) -> Named:
    """Parse the values of the option --column, each ROLE=HEADING."""
    named = []
    for pair in typed:
        role, _, heading = (part.strip() for part in pair.partition("="))
        if not heading:
            raise InputError("--column", f"{quoted(pair)} is not ROLE=HEADING", f'Write it like "{roles[0]}=Begin".')
        if role.lower() not in roles:
            raise InputError("--column", f"{quoted(role)} is not a role", suggest(role, roles))
        named.append((role.lower(), heading))
    return named


def conversion_fix(stated: str, wanted: str) -> str:
    fix = f"Convert the values to {headings.unit_spelt(wanted)}, and say so in the heading."
    return f"{fix} {_AMPS_FIX}" if stated == "amps" and wanted == "kw" else fix


class Columns:
    """The columns of a cap or a log, and the role that each has been given so far."""

    def __init__(self, sheet: Sheet, named: Named, questions: Questions) -> None:
        self.sheet = sheet
        self.questions = questions
        self.roles: dict[int, str] = {}  # of the columns that are read
        self._named = [(role, self._called(heading)) for role, heading in named if role != "sheet"]
        for role, column in self._named:
            self._check_unit(role, sheet.header[column])
        self._samples = [
            [cell for cell in sheet.sample(column) if not units.is_blank(cell)]
            or [cell for cell in cells if not units.is_blank(cell)][:50]
            for column, cells in enumerate(sheet.columns)
        ]

    def name(self, column: int) -> str:
        return headings.plain(self.sheet.header[column])

    def sample(self, column: int) -> list[str]:
        return self._samples[column]

    def named(self, role: str) -> list[int]:
        """The columns that --column gives this role."""
        return [column for other, column in self._named if other == role]

    def free(self) -> list[int]:
        """The columns that hold anything, and have no role yet."""
        taken = {*self.roles, *(column for _, column in self._named)}
        return [column for column, sample in enumerate(self._samples) if sample and column not in taken]

    def unread(self) -> list[int]:
        ignored = self.named("ignore")
        return [i for i, sample in enumerate(self._samples) if sample and i not in self.roles and i not in ignored]

    def take(self, role: str, ranks: Mapping[int, Any]) -> int | None:
        """Give a role to the column of the highest rank. If several tie, and their cells differ, the user is asked."""
        best = [column for column, rank in ranks.items() if rank == max(ranks.values())]
        if not best:
            return None
        if any(list(self.sheet.columns[column]) != list(self.sheet.columns[best[0]]) for column in best[1:]):
            self.ask(role, f"{len(best)} columns may give {role}", best)
        self.roles |= dict.fromkeys(best, role)
        return best[0]

    def ask(self, role: str, cause: str, choices: Sequence[int] = (), other_roles: str = "") -> None:
        among = listed(self.sheet.header[column] for column in choices or self.free())
        option = f"--column {role}=HEADING{other_roles}" + (f" with one of: {among}" if among else "")
        self.questions.ask(self.sheet.source, cause, f'Call its column "{role}", or pass {option}.')

    def reading(self) -> str:
        """How the columns were understood, unless their headings say just that."""
        by_role: dict[str, list[str]] = {}
        for column, role in sorted(self.roles.items()):
            by_role.setdefault(role, []).append(self.sheet.header[column])
        told = [
            f"{role} from {' and '.join(map(quoted, names))}"
            for role, names in by_role.items()
            if [headings.plain(name) for name in names] != [headings.plain(role)]
        ]
        return f"It takes {', '.join(told)}." if told else ""

    def _check_unit(self, role: str, heading: str) -> None:
        """Refuse a role whose unit is not the heading's: --column says what a column is, and converts nothing."""
        unit = role.removeprefix("max_").removeprefix("min_")
        stated = []
        if unit in _UNIT_ROLES:
            stated = headings.all_units_in(heading)
        elif role in DURATION_ROLES and len(heading) > 1:
            lengths_s = {duration_cells.unit_s((word,)) for word in headings.plain(heading).split()}
            stated = [other for other, length_s in DURATION_ROLES.items() if length_s in lengths_s]
        if stated and unit not in stated:
            cause = f"{quoted(heading)} is in {headings.unit_spelt(stated[0])}, but --column gives it the role {role}"
            fix = conversion_fix(stated[0], unit)
            if stated[0] in (*_UNIT_ROLES, *DURATION_ROLES):
                fix = "Give it the role of its own unit, if there is one. If the heading is wrong, correct it."
            raise InputError(self.sheet.source, cause, fix)

    def _called(self, heading: str) -> int:
        header = self.sheet.header
        found = [i for i, name in enumerate(header) if name == heading]
        found = found or [i for i, name in enumerate(header) if headings.plain(name) == headings.plain(heading)]
        found = found or [i for i in range(len(header)) if heading in (str(i + 1), f"column {i + 1}")]
        if len(found) != 1:
            cause = f"it has {len(found) or 'no'} columns called {quoted(heading)}"
            raise InputError(self.sheet.source, cause, f"Give --column its number, or one of: {listed(header)}.")
        return found[0]
