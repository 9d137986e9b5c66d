"""Proof that a setting took effect, for tests that would else compare the default with itself."""

from concurrent.futures import ThreadPoolExecutor

from pdisorder import _process
from pdisorder._simplex import _operator

_WIDTHS = {"portable": 0, "avx2": 1, "avx512": 2}


def use_instructions(monkeypatch, name):
    """Sets PDISORDER_SIMD. Returns a function that checks the kernels that were made since."""
    monkeypatch.setenv("PDISORDER_SIMD", name)
    widths = []
    filters = [(_process, name, 3) for name in ("Filter", "ExposedFilter")]
    for module, kernel, place in (*filters, (_operator, "Kernel", 4)):

        def make(*arguments, real=getattr(module, kernel), place=place):  # noqa: B008
            widths.append(arguments[place])
            return real(*arguments)

        monkeypatch.setattr(module, kernel, make)

    def check():
        assert set(widths) == {_WIDTHS[name]}

    return check


def record_tasks(monkeypatch):
    """A list that gains a pool of threads each time that one is given a task."""
    pools, submit = [], ThreadPoolExecutor.submit
    monkeypatch.setattr(
        ThreadPoolExecutor, "submit", lambda pool, *task: pools.append(pool) or submit(pool, *task)
    )
    return pools
