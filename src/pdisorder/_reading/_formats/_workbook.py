"""The rows of a workbook's sheet, through python-calamine."""

import datetime as dt
import inspect
import re
import zipfile
from typing import Any, BinaryIO

from .._decoding._compression import check_unpacked
from .._source import Source
from .._tables._table import Table, table_in_rows

MAX_CELLS = 5 * 10**7  # in the rectangle that a sheet's cells span


def is_workbook(opening: bytes, file: BinaryIO, source: Source) -> bool:
    if not opening.startswith(b"PK\x03\x04"):
        return opening.startswith(b"\xd0\xcf\x11\xe0")
    try:
        archive = zipfile.ZipFile(file)
        if not any(name.startswith(("xl/", "content.xml")) for name in archive.namelist()):
            return False
        members = archive.infolist()
        check_unpacked(
            sum(m.file_size for m in members), sum(m.compress_size for m in members), source
        )
        for member in members:
            if member.filename.startswith("xl/worksheets/"):
                _check_extent(archive.read(member), source)
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(source.name):
            raise
        raise source.error(
            f"it is a workbook or a zip archive, but cut off or damaged ({error})"
        ) from None
    return True


def table_in_workbook(file: BinaryIO, source: Source) -> Table:
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise ImportError(
            f"{source.name} is a workbook; install 'pdisorder[excel]', or save the sheet as CSV"
        ) from None
    file.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(file)
        names = (
            book.sheet_names if source.sheet is None else [_find_sheet(book.sheet_names, source)]
        )
        # Newer releases warn unless they are told this, and older ones do not know it.
        unused = {"load_merged_cells"} & inspect.signature(book.get_sheet_by_name).parameters.keys()
        sheets = {x: book.get_sheet_by_name(x, **dict.fromkeys(unused, False)) for x in names}
        # A sheet of remarks often comes first, and is shorter than the data.
        name = max(sheets, key=lambda name: sheets[name].height)
        values = sheets[name].to_python(skip_empty_area=False)
    except CalamineError as error:
        raise source.error(f"this workbook cannot be read ({error})") from None
    if sum(sheet.height > 0 for sheet in sheets.values()) > 1:
        source.guess(f"read the longest sheet, {name!r}; {source.option('sheet')} names another")
    rows = {
        line: list(map(_text, row))
        for line, row in enumerate(values, 1)
        if any(x != "" for x in row)
    }
    indent = min(
        (next(i for i, cell in enumerate(row) if cell) for row in rows.values()), default=0
    )
    return table_in_rows([row[indent:] for row in rows.values()], list(rows), source)


def _check_extent(sheet: bytes, source: Source) -> None:
    """One cell in the far corner would make the library fill the whole rectangle."""
    letters = max(
        set(re.findall(rb' r="([A-Z]+)\d', sheet)), key=lambda x: (len(x), x), default=b""
    )
    columns = sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
    if columns * max(map(int, re.findall(rb'<row r="(\d+)', sheet)), default=0) > MAX_CELLS:
        raise source.error(f"a sheet spans more than the limit of {MAX_CELLS:,} cells")


def _find_sheet(names: list[str], source: Source) -> str:
    for number, name in enumerate(names, 1):
        if str(source.sheet).casefold() in (name.casefold(), str(number)):
            return name
    raise source.error(f"it has no sheet {source.sheet!r}; its sheets are {names!r:.300}")


def _text(value: Any) -> str:
    if isinstance(value, float):
        # An exponent keeps three decimals from passing for thousands.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)
