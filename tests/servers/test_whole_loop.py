"""A shop, Prometheus, `pdisorder serve`, Alertmanager and a receiver, all on the loopback."""

import contextlib
import json
import subprocess
import time
import urllib.parse
from pathlib import Path

import numpy as np
from real_servers import alertmanager_in, backfill, free_address, prometheus_in
from service import eventually, get, metrics, service
from stand_ins import counter, serving

DEPLOY = Path(__file__).parents[2] / "deploy"
PAST = 1200  # seconds


class Shop:
    """Each route takes 500 requests a second, of which some fail."""

    def __init__(self):
        self.rng, self.failing, self.totals = (
            np.random.default_rng(0),
            {"home": 0.02, "pay": 0.02},
            {},
        )
        self.time = int(time.time())

    def past(self):
        for route, share in self.failing.items():
            requests = self.rng.poisson(500, PAST)
            for name, counts in (
                ("requests", requests),
                ("errors", self.rng.binomial(requests, share)),
            ):
                series = counter(f"{name}_total", self.time - PAST, counts, 1, 0, route=route)
                self.totals[name, route] = series[2][-1]
                yield series[0] | {"job": "shop", "instance": "a"}, *series[1:]

    def metrics(self):
        now = time.time()
        for route, share in self.failing.items():
            self.totals["requests", route] += (
                requests := self.rng.poisson(500 * (now - self.time))
            )
            self.totals["errors", route] += self.rng.binomial(requests, share)
        self.time = now
        return "".join(f'{k}_total{{route="{r}"}} {x}\n' for (k, r), x in self.totals.items())


def asked(url, query):
    answer = json.loads(get(f"{url}/api/v1/query?{urllib.parse.urlencode({'query': query})}")[1])
    return [float(x["value"][1]) for x in answer["data"]["result"]]


def test_an_incident_goes_round_the_whole_loop_though_each_part_goes_down(tmp_path):
    shop, (source, sink, listen) = Shop(), (free_address() for _ in range(3))
    backfill(tmp_path, shop.past())
    (file := tmp_path / "monitors.toml").write_text(f"""
        prometheus = "http://{source}"
        alertmanager = ["http://{sink}"]
        listen = "{listen}"
        state = "state"

        [[monitor]]
        name = "checkout_errors"
        query = 'errors_total{{job="shop"}}'
        exposure = 'requests_total{{job="shop"}}'
        by = ["route"]
        since = "20 min"
        bin_width = "2 s"
        direction = "rise"
        min_ratio = 2
        labels = {{ severity = "page" }}
        annotations = {{ runbook = "https://example.org/checkout" }}
    """)
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as fragile:
        pages = {"/metrics": shop.metrics}
        receiver, told = stack.enter_context(serving(lambda _: (200, ""), pages))
        targets = {"shop": receiver.removeprefix("http://"), "pdisorder": listen}
        jobs = [
            {"job_name": job, "static_configs": [{"targets": [x], "labels": {"instance": "a"}}]}
            for job, x in targets.items()
        ]
        configuration = {"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}
        configuration |= {"rule_files": [str(DEPLOY / "rules.yml")]}
        prometheus = fragile.enter_context(prometheus_in(tmp_path, configuration, address=source))

        with service(file) as (_, url, _):
            band = 'pdisorder_low{stream="pay"} < pdisorder_expected < pdisorder_high'
            eventually(lambda: asked(prometheus, band))
            assert 10 < asked(prometheus, 'pdisorder_expected{stream="pay"}')[0] < 30
            line = "promtool", "check", "metrics"
            checked = subprocess.run(
                line, input=get(f"{url}/metrics")[1], capture_output=True, text=True
            )
            assert (checked.returncode, checked.stderr) == (0, "")
            shop.failing["pay"] = 0.3
            eventually(lambda: metrics(url, "failing_alertmanagers") == {("checkout_errors",): 1})
            eventually(lambda: asked(prometheus, 'pdisorder_incident_open{stream="pay"} == 1'))
            for query in queries_of_the_dashboard():
                eventually(lambda query=query: asked(prometheus, query))
        # The service has been killed with its alert unsent, and Prometheus now goes down too.
        fragile.close()
        route = {"group_wait": "0s", "group_interval": "1s"}
        stack.enter_context(alertmanager_in(tmp_path, receiver, address=sink, **route))
        process, url, log = stack.enter_context(service(file))
        (alert,) = eventually(lambda: told)[0]["alerts"]
        assert (
            alert["labels"].items() >= {"route": "pay", "job": "shop", "severity": "page"}.items()
        )
        assert (alert["status"], alert["annotations"]["runbook"][-8:]) == ("firing", "checkout")
        assert "a rise in pay" in get(alert["generatorURL"])[1]

        shop.failing["pay"] = 0.02
        stack.enter_context(prometheus_in(tmp_path, configuration, address=source))
        eventually(lambda: told[-1]["status"] == "resolved")
        assert {x["fingerprint"] for post in told for x in post["alerts"]} == {alert["fingerprint"]}
        process.terminate()
        assert (process.wait(60), "Traceback" in log()) == (0, False)


def queries_of_the_dashboard():
    panels = json.loads((DEPLOY / "dashboard.json").read_text())["panels"]
    texts = (target["expr"] for panel in panels for target in panel["targets"])
    return [x.replace("$monitor", "checkout_errors").replace("$stream", "pay") for x in texts]


def test_the_rules_fire_when_the_service_has_stopped_working(tmp_path):
    series = {
        'up{job="pdisorder"}': "1x60 0x30",
        'pdisorder_scan_interval_seconds{monitor="a"}': "300x60",
        'pdisorder_last_success_timestamp_seconds{monitor="a"}': "0+60x20 1200x40",
        'pdisorder_failing_alertmanagers{monitor="a"}': "0x30 1x30",
        "pdisorder_config_last_reload_successful": "1x40 0x20",
    }
    firing = {"20m": 0, "35m": 0, "45m": 2, "55m": 3, "70m": 1}
    query = 'count(ALERTS{alertstate="firing"}) or vector(0)'
    checks = [
        {"expr": query, "eval_time": x, "exp_samples": [{"labels": "{}", "value": count}]}
        for x, count in firing.items()
    ]
    test = {"interval": "1m", "promql_expr_test": checks}
    test |= {"input_series": [{"series": name, "values": x} for name, x in series.items()]}
    (file := tmp_path / "test.yml").write_text(
        json.dumps({"rule_files": [str(DEPLOY / "rules.yml")], "tests": [test]})
    )
    subprocess.run(["promtool", "check", "rules", DEPLOY / "rules.yml"], check=True)
    subprocess.run(["promtool", "test", "rules", file], check=True)
