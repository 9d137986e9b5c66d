"""A running `pdisorder serve`, as a test sees it from outside."""

import contextlib
import re
import subprocess
import time
import urllib.error
import urllib.request

from command import PDISORDER
from prometheus_client.parser import text_string_to_metric_families

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def eventually(find, seconds=120):
    """The first true result. The limit only ends a test that has failed."""
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return found


def get(url, body=None):
    try:
        with DIRECT.open(url, body) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def metrics(url, name):
    """The values of a metric, by its labels' values."""
    families = text_string_to_metric_families(get(f"{url}/metrics")[1])
    samples = (x for family in families for x in family.samples if x.name == f"pdisorder_{name}")
    return {tuple(x.labels.values()): x.value for x in samples}


@contextlib.contextmanager
def service(file):
    """Yields the process, its address, and a function that returns its log."""
    log = file.with_suffix(".log")
    with (
        log.open("w") as errors,
        subprocess.Popen([PDISORDER, "serve", file], stdout=errors, stderr=errors) as process,
    ):

        def address():
            assert process.poll() is None, log.read_text()
            return re.search(r"serving .* at (\S+)\n", log.read_text())

        try:
            yield process, eventually(address)[1], log.read_text
        finally:
            process.kill()
            print(log.read_text())
