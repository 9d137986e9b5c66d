"""Debian's Prometheus and Alertmanager, started on the loopback alone."""

import contextlib
import json
import socket
import subprocess
import time

from service import DIRECT


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def running(*line, address=None):
    address = address or free_address()
    line = [*line, f"--web.listen-address={address}"]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(600):
                with contextlib.suppress(OSError), DIRECT.open(f"http://{address}/-/ready"):
                    break
                assert server.poll() is None
                time.sleep(0.1)
            yield f"http://{address}"
        finally:
            server.kill()


def backfill(folder, series):
    """Give a Prometheus in this folder a past, and return it as OpenMetrics text."""
    lines = []
    for labels, times, values in sorted(series, key=lambda x: x[0]["__name__"]):
        pairs = ",".join(f'{key}="{x}"' for key, x in labels.items() if key != "__name__")
        lines += [
            f"{labels['__name__']}{{{pairs}}} {x} {t}" for t, x in zip(times, values, strict=True)
        ]
    (file := folder / "past.txt").write_text("\n".join([*lines, "# EOF\n"]))
    line = "promtool", "tsdb", "create-blocks-from", "openmetrics", file, folder / "data"
    subprocess.run(line, check=True, capture_output=True)
    return file


def prometheus_in(folder, configuration=None, *flags, address=None):
    (file := folder / "prometheus.yml").write_text(json.dumps(configuration or {}))
    flags = f"--config.file={file}", f"--storage.tsdb.path={folder / 'data'}", *flags
    return running("prometheus", *flags, address=address)


def alertmanager_in(folder, receiver=None, *, address=None, **route):
    """`receiver` is the address to which it sends its notifications."""
    folder.mkdir(exist_ok=True)
    hooks = [{"url": receiver, "send_resolved": True}] if receiver else []
    configuration = {"route": {"receiver": "a", **route}}
    configuration |= {"receivers": [{"name": "a", "webhook_configs": hooks}]}
    (file := folder / "alertmanager.yml").write_text(json.dumps(configuration))
    flags = (
        f"--config.file={file}",
        f"--storage.path={folder / 'kept'}",
        "--cluster.listen-address=",
    )
    return running("prometheus-alertmanager", *flags, address=address)


def alerts_at(url):
    """Those that fire."""
    with DIRECT.open(f"{url}/api/v2/alerts") as answer:
        return json.load(answer)
