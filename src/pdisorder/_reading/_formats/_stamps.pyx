"""The stamps of a log's lines, with one search for all the lines that begin alike.

Lines begin alike if their first bytes differ only in their digits. A regular expression takes ten
times as long as telling that.
"""

from libc.string cimport memchr, memcmp, memcpy


cdef enum:
    WIDEST = 256
    MOST_KNOWN = 20_000


cdef inline void fold(const char* line, Py_ssize_t size, char* shape) noexcept nogil:
    """Every digit becomes 0, except where a word begins as a year does."""
    cdef Py_ssize_t i
    for i in range(size):
        shape[i] = c"0" if c"0" <= line[i] <= c"9" else line[i]
    for i in range(size - 2):
        if line[i] == c" " and (memcmp(line + i, " 19", 3) == 0 or memcmp(line + i, " 20", 3) == 0):
            shape[i + 1] = c"1"


def stamps_in(bytes text, Py_ssize_t width, dict known, search):
    """The stamp of each line of a text in UTF-8.

    `search` takes a line, and returns its stamp and the stamp's span in bytes. That span is None
    unless it holds for all the lines whose first `width` bytes are alike. `known` keeps the spans.
    """
    cdef char shape[WIDEST]
    cdef char before[WIDEST]
    cdef const char* line = text
    cdef const char* last = line + len(text)
    cdef const char* end
    cdef Py_ssize_t size, size_before = -1, first = 0, stop = 0
    cdef list stamps = []
    if not 0 <= width <= WIDEST:
        raise ValueError(f"width must be at most {WIDEST}")
    while line <= last:
        end = <const char*>memchr(line, c"\n", last - line)
        end = last if end == NULL else end
        size = min(end - line, width)
        fold(line, size, shape)
        if size == size_before and memcmp(shape, before, size) == 0:
            stamps.append(line[first:stop].decode("ascii"))
        elif (span := known.get(key := shape[:size])) is not None:
            (first, stop), size_before = span, size
            if not 0 <= first <= stop <= size:
                raise ValueError("a span does not lie within its line")
            memcpy(before, shape, size)
            stamps.append(line[first:stop].decode("ascii"))
        else:
            stamp, span = search(line[:end - line])
            stamps.append(stamp)
            if span is not None and len(known) < MOST_KNOWN:
                known[key] = span
        line = end + 1
    return stamps
