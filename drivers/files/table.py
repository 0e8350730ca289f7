"""A table of text cells, and the record of how it was read."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from drivers.errors import InputError
from drivers.files import words
from drivers.files.numerals import Exact, Mark, is_missing, is_number, marks_of, number
from drivers.files.options import TableOptions
from drivers.files.words import Meaning

SAMPLE_CELLS = 40


def quoted(texts: Iterable[str], most: int = 12) -> str:
    listed = list(texts)
    return ", ".join(repr(text[:60]) for text in listed[:most]) + ", ..." * (len(listed) > most)


@dataclass(eq=False)
class Column:
    index: int
    heading: str
    cells: list[str] = field(repr=False)
    legend: str = ""

    def __str__(self) -> str:
        return quoted([self.heading])

    @property
    def label(self) -> str:
        return f"{self.heading} {self.legend}".strip()

    @property
    def words(self) -> str:
        return words.plain(self.label)

    def says(self, *meanings: Meaning) -> bool:
        """Whether the heading has any of these meanings."""
        return any(meaning.search(self.words) for meaning in meanings)

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all over the column. The odd stride keeps clear of daily patterns."""
        filled = [cell for cell in self.cells if cell]
        spread = [cell for cell in filled[:: len(filled) // SAMPLE_CELLS | 1] if not is_missing(cell)]
        return spread or [cell for cell in filled if not is_missing(cell)][:SAMPLE_CELLS]

    def is_blank(self, row: int) -> bool:
        return is_missing(self.cells[row])

    def mostly(self, test: Callable[[str], object]) -> bool:
        return sum(bool(test(cell)) for cell in self.sample) > len(self.sample) / 2

    @cached_property
    def is_numeric(self) -> bool:
        return self.mostly(is_number)

    @property
    def has_fractions(self) -> bool:
        return self.is_numeric and any(re.search(r"[.,]\d*[1-9]", cell) for cell in self.sample)


@dataclass
class Table:
    name: str
    options: TableOptions
    #: What `lines` counts: lines, rows or entries.
    place: str
    separator: str
    #: Titles and footers.
    notes: list[str]
    warnings: list[str]
    columns: list[Column] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    #: What each role, the unit and the zone were taken to be.
    read_as: dict[str, str] = field(default_factory=dict)
    _first_skipped: dict[str, int] = field(default_factory=dict)

    def error(self, cause: str, row: int | None = None) -> InputError:
        place = "" if row is None else f"{self.place} {self.lines[row]}: "
        return InputError(f"{self.name}: {place}{cause}")

    def lacks(self, what: str, flag: str) -> InputError:
        headings = quoted((column.heading for column in self.columns), most=30)
        return self.error(f"no column of {what} among {headings}; name it with {flag}")

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def skip(self, reason: str, line: int) -> None:
        self.skipped[reason] += 1
        self._first_skipped.setdefault(reason, line)

    def finish(self, kept: int) -> None:
        """Warn of the rows that were skipped, and refuse the table if too few could be read."""
        summary = [
            f"{reason}: {count:,} skipped, first at {self.place} {self._first_skipped[reason]}"
            for reason, count in self.skipped.items()
        ]
        if not kept or sum(n for reason, n in self.skipped.items() if reason.startswith("unreadable")) > kept:
            raise self.error("too few rows can be read" + "".join(f"; {line}" for line in summary))
        self.warnings += summary

    def find(self, name: str, flag: str) -> Column:
        """The column that a user means: by its heading, a part of it that no other has, or its number."""
        wanted = words.plain(name)
        tests: tuple[Callable[[Column], bool], ...] = (
            lambda column: column.heading == name.strip(),
            lambda column: words.plain(column.heading) == wanted,
            lambda column: str(column.index + 1) == name,
            lambda column: f"{column.words} ".startswith(f"{wanted} "),
            lambda column: bool(wanted) and wanted in column.words,
        )
        for test in tests:
            found = list(filter(test, self.columns))
            if len(found) == 1:
                return found[0]
            if found:
                choices = ", ".join(f"{column.index + 1} ({column})" for column in found[:12])
                raise self.error(f"{flag} {name!r} fits several columns; give one of the numbers {choices}")
        headings = quoted((column.heading for column in self.columns), most=30)
        raise self.error(f"{flag}: no column {name!r} among {headings}")

    def check_roles(self, known: Sequence[str]) -> None:
        for pair in self.options.role:
            if pair.partition("=")[0] not in known:
                raise self.error(f"--role {pair!r}: the roles here are {', '.join(known)}")

    def named(self, role: str) -> list[Column]:
        """The columns that --role gives: a date and a time may share one role."""
        pairs = (pair.partition("=") for pair in self.options.role)
        return [self.find(name, "--role") for key, _, name in pairs if key == role]

    def best(self, candidates: Iterable[Column], rank: Callable[[Column], float], what: str) -> Column | None:
        """The column of values: the one that the user gave, or else the one that ranks highest.

        In a tie, a heading wins if the others only add words to it, as `Energy` does over `Solar energy`.
        """
        if self.options.column is not None:
            return self.find(self.options.column, "--column")
        ranks = {column: rank(column) for column in candidates}
        equals = [column for column in ranks if ranks[column] == max(ranks.values())]
        if not equals:
            return None
        first = min(equals, key=lambda column: len(column.words))
        stem = set(first.words.split())
        if not all(one.cells == first.cells or stem < set(one.words.split()) for one in equals):
            headings = quoted((column.heading for column in equals), most=20)
            raise self.error(f"several columns hold {what}; give --column with a part of one of {headings}")
        if close := [
            one.heading for one in ranks if ranks[one] > ranks[first] - 1 and one.cells != first.cells
        ]:
            self.warn(f"read {first}, not {quoted(close, most=4)}; otherwise give --column")
        return first

    def select_rows(self) -> None:
        """Applies --where. Values for one column are alternatives."""
        wanted: dict[Column, set[str]] = defaultdict(set)
        for name, _, value in (pair.partition("=") for pair in self.options.where):
            wanted[self.find(name, "--where")].add(value.strip().casefold())
        for column, values in wanted.items():
            rows = [row for row, cell in enumerate(column.cells) if cell.casefold() in values]
            if not rows:
                held = (
                    "" if column.says(words.DRIVER) else f"; it holds {quoted(dict.fromkeys(column.cells))}"
                )
                raise self.error(f"--where: no row has that value in {column}{held}")
            self.lines = [self.lines[row] for row in rows]
            for one in self.columns:
                one.cells = [one.cells[row] for row in rows]

    def numbers(self, column: Column) -> list[tuple[float, str] | None]:
        """Each cell's value and any unit beside it; None where there is no number."""
        mark = self._decimal_mark(column)
        return [None if is_missing(cell) else number(cell, mark) for cell in column.cells]

    def _decimal_mark(self, column: Column) -> Mark:
        """Whether the column has decimal points or decimal commas.

        Only numbers such as 1.234 and 1,234 read both ways, so others in the column, or in the file, settle
        it.
        """
        if self.options.decimal:
            return self.options.decimal
        marked = [
            cell for cell in column.cells if ("." in cell or "," in cell) and not isinstance(cell, Exact)
        ]
        has_commas = any("," in cell for cell in marked)
        if not marked or (self.separator == "," and not has_commas and not self._has_decimal_commas()):
            return "point"
        elsewhere = (cell for other in self.columns if other.is_numeric for cell in other.sample)
        for cells in (marked, elsewhere):
            votes = _votes(cells)
            if len(votes) == 1:
                return next(iter(votes))
            if votes and cells is marked:
                (mark, most), (_, fewest) = votes.most_common()
                if fewest <= most / 20:
                    return mark
                row = next(row for row, cell in enumerate(column.cells) if marks_of(cell) == ("comma",))
                raise self.error(
                    f"{column} mixes decimal commas and points; give --decimal point or comma", row
                )
        unsure = next((cell for cell in marked if marks_of(cell)), None)
        if unsure is None:
            return "point"
        if self.separator == ";" and "," in unsure:  # decimal commas are the reason for semicolons
            self.warn(f"{unsure!r} in {column} was read with a decimal comma; otherwise give --decimal point")
            return "comma"
        cause = f"{unsure!r} in {column} may have decimals or thousands; give --decimal point or comma"
        raise self.error(cause, column.cells.index(unsure))

    def _has_decimal_commas(self) -> bool:
        return "comma" in _votes(
            cell for one in self.columns if one.is_numeric for cell in one.sample if "," in cell
        )


def _votes(cells: Iterable[str]) -> Counter[Mark]:
    readings = (marks_of(cell) for cell in set(cells) if not isinstance(cell, Exact))
    return Counter(marks[0] for marks in readings if len(marks) == 1)
