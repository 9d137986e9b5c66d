"""The fields of a log's line that name its stream."""

import re
from collections.abc import Sequence

from .. import _names
from .._source import Source
from ._json import record_in

# The request in a line of a web server's log. A path is taken without its query.
REQUEST = re.compile(r'"(?P<method>[A-Z]+) (?P<path>[^\s?"]*)[^"]*" (?P<status>\d{3})\b')


class FieldReader:
    """A field is a named group of `match`, a field of a JSON object, a pair such as host=a, or a
    part of a web server's request.
    """

    def __init__(self, labels: Sequence[str | int], source: Source) -> None:
        self.labels, self._pattern = list(map(str, labels)), source.pattern
        self._groups = self._pattern.groupindex if self._pattern else {}
        self._pairs = [
            re.compile(rf'(?<![\w.-]){re.escape(label)}=(?:"([^"]*)"|([^\s,;\])]*))')
            for label in self.labels
        ]

    def __call__(self, line: str) -> list[str] | None:
        """Their values, or None if the line has none of them."""
        record, values = record_in(line), []
        found = self._pattern.search(line) if self._pattern and self._groups else None
        for label, pair in zip(self.labels, self._pairs, strict=True):
            if label in self._groups:
                values.append(found and found[label])
            elif record is None and label in REQUEST.groupindex and (own := REQUEST.search(line)):
                values.append(own[label])
            elif record is None:
                own = pair.search(line)
                values.append(own and (own[1] or own[2] or ""))
            elif label in record:
                values.append(record[label])
            else:
                same = (x for name, x in record.items() if _names.key(name) == _names.key(label))
                values.append(next(same, None))
        if all(value is None for value in values):
            return None
        return [(value or "").strip() for value in values]
