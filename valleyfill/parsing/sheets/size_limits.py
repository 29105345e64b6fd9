"""Limits on a file's size. They are checked on its bytes, since loading takes over ten times the memory."""

import re
import zipfile
from dataclasses import dataclass

from valleyfill.model.errors import InputError

CUT_DOWN = "Cut it down to the times that matter."
BLOCK = 1_000_000
_MAX_CELLS_IN_A_ROW = 20_000  # Excel has 16,384 columns
_NO_ROW = rb"(?=[\0 \t\r,;|]*(?:[#\n]|\Z))"  # an empty line, or a comment


@dataclass(frozen=True, slots=True)
class SizeLimits:
    """The most that a file may hold."""

    unpacked_bytes: int
    rows: int
    cells: int

    def check(self, source: str, rows: int, cells: int = 0, row_name: str = "rows") -> None:
        if rows > self.rows:
            raise InputError(source, f"it has over {self.rows:,} {row_name}", CUT_DOWN)
        if cells > self.cells:
            raise InputError(source, f"it has over {self.cells:,} cells", CUT_DOWN)


def check_lines(data: bytes, source: str, limits: SizeLimits) -> None:
    end = b"\n" if b"\n" in data else b"\r"
    rows = data.count(end)  # the header has no line end before it
    if rows > limits.rows:
        rows -= sum(1 for _ in re.finditer(end + _NO_ROW, data))
    limits.check(source, rows, rows + max(map(data.count, b",;\t|")))
    if any(data.find(end, at, at + BLOCK) < 0 for at in range(0, len(data) - BLOCK, BLOCK)):
        raise InputError(source, "a line is over 1 MB long", "Is it the right file?")


def check_json(data: bytes, source: str, limits: SizeLimits) -> None:
    commas = data.count(b",")
    limits.check(source, max(data.count(b"{"), data.count(b"[")), commas, "entries")
    if commas >= limits.rows:
        # Parallel lists, and times as keys, have no bracket for each entry.
        longest = max(data.count(b",", *run.span()) for run in re.finditer(rb"[^\[\]{}]+", data))
        limits.check(source, longest + 1, row_name="entries")


def check_xml(data: bytes, source: str, limits: SizeLimits) -> None:
    elements = data.count(b"<") - data.count(b"</") - data.count(b"<\0/")
    limits.check(source, elements, data.count(b"="), "XML elements")


def check_workbook(archive: zipfile.ZipFile, source: str, limits: SizeLimits) -> None:
    rows = 0
    tags = 0
    for info in archive.infolist():
        if not info.filename.endswith((".xml", ".rels")):
            continue
        is_sheet = "worksheets/" in info.filename
        if is_sheet and info.filename.endswith(".xml"):
            rows -= 1  # its header
        tail = b""
        open_cells = 0
        with archive.open(info) as member:
            while block := member.read(BLOCK).replace(b"\0", b""):
                if b"<!DOCTYPE" in tail + block:
                    raise InputError(source, "the workbook declares XML entities", "Save it again, or as CSV.")
                *whole, rest = (tail + block).split(b"row>")
                if is_sheet:
                    rows += sum(b"v>" in row or b"is>" in row for row in whole)
                    open_cells = rest.count(b"<c") + (0 if whole else open_cells)
                if open_cells > _MAX_CELLS_IN_A_ROW:
                    raise InputError(source, "a row of the workbook is too wide", "Is it the right file?")
                tail = rest[-200:]
                tags += block.count(b"<") - block.count(b"</")
                limits.check(source, rows, tags // 2)  # a cell and its value
