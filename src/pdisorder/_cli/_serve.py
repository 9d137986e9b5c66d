"""`pdisorder serve`."""

import argparse
import functools
import importlib.util
import logging

from .._base._text import plural
from . import _priors
from ._report import Report

SUMMARY = "run many monitors of Prometheus's series as a service"
EXAMPLES = """SIGHUP reads the file again, and SIGTERM stops the service.

examples:
  pdisorder serve --check monitors.toml
  pdisorder serve monitors.toml"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="the servers and the monitors, in TOML")
    parser.add_argument("--check", action="store_true", help="only check the file")
    parser.set_defaults(exit_code=False)


def run(options: argparse.Namespace) -> Report:
    from .._serve._configuration import configuration_in

    if not all(map(importlib.util.find_spec, ("prometheus_client", "plotly"))):
        raise ImportError("the service needs more packages; install 'pdisorder[serve]'")
    read = functools.partial(configuration_in, options.file, _priors.prior_of)
    if options.check:
        names = list(read().entries)
        return Report(
            {"monitors": names}, [f"{options.file} is sound: {plural(len(names), 'monitor')}."]
        )

    from .._serve._service import Service

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)
    Service(read).run()
    return Report({}, ["The service has stopped."])
