"""A file of any supported format as a `Table`."""

import re
from pathlib import Path
from typing import Any

from jdiff.errors import DataError, JdiffError
from jdiff.io import structured, text, unpack, workbook
from jdiff.io.table import Table, from_frame


def load(
    path: Path,
    missing: frozenset[str],
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: Any,
) -> Table:
    """The format is told from the contents, never from the file's name."""
    raw = unpack.contents(path)
    try:
        if raw.startswith(b"PK\x03\x04"):
            return workbook.load(raw, sheet, missing, decimal)
        if (found := structured.binary_frame(raw)) is not None:
            return from_frame(found[0], missing, decimal, found[1])
    except ImportError as error:
        raise DataError(f"Reading this format needs the package {error.name}. Install it with pip.") from None
    except JdiffError:
        raise
    except Exception as error:
        raise DataError(f"{path} cannot be read as a table ({error}). Save it again, or as CSV.") from None
    raw, encoding = unpack.as_utf8(raw, encoding)
    if structured.is_json(raw):
        frame, warnings = structured.json_frame(raw)
        table = from_frame(frame, missing, decimal, "JSON")
        table.warnings += warnings
        return table
    if re.match(rb"(?i)\s*<(\?xml|!doctype|html|table)", raw):
        raise DataError(
            "The file is HTML or XML, which jdiff does not read. Download or save the table as CSV."
        )
    table = text.load(raw, missing, separator, decimal)
    table.notes[0] = f"{encoding} {table.notes[0]}"
    return table
