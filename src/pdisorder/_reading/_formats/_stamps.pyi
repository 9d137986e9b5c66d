from collections.abc import Callable

def stamps_in(
    text: bytes,
    width: int,
    known: dict[bytes, tuple[int, int]],
    search: Callable[[bytes], tuple[str, tuple[int, int] | None]],
) -> list[str]: ...
