"""The service's file."""

from pathlib import Path

import pytest

from pdisorder._cli import main
from pdisorder._serve._configuration import configuration_in

TOP = 'prometheus = "http://me:s3cret@127.0.0.1:1"\nstate = "kept"\n'
MONITOR = "[[monitor]]\nname = 'a'\nquery = 'x_total'\n"


def read(tmp_path, text):
    (file := tmp_path / "m.toml").write_text(text)
    return configuration_in(file, str)


def test_the_example_is_sound(capsys):
    assert main(["serve", "--check", str(Path(__file__).parents[2] / "deploy/monitors.toml")]) == 0
    assert "2 monitors" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prometheus = ", "Invalid value"),
        (TOP, "no \\[\\[monitor"),
        (MONITOR, "name a folder"),
        ('state = "kept"\n' + MONITOR, "the prometheus to ask"),
        (TOP + MONITOR * 2, "another monitor has its name"),
        (TOP + 'listen = "9464"\n' + MONITOR, "a host and a port"),
        (TOP + MONITOR + 'listen = ":1"', "belongs at the top"),
        (TOP + MONITOR.replace("'a'", "'../a'"), "needs a name"),
        (TOP + MONITOR.replace("x_total", "rate(x_total[5m])"), "counts are needed"),
        (TOP + MONITOR + "bin_widht = 5", "did you mean 'bin_width'"),
        *(
            (TOP + MONITOR + line, f"monitor 'a': .*{line.split()[0].removesuffix('_file')}")
            for line in (
                "bin_width = 5",
                "since = 'long'",
                "min_ratio = 1",
                "always = [[1, 3]]",
                "direction = 'up'",
                "false_alarm_every = 'seldom'",
                "history = 'some'",
                "accept = 'now'",
                "ignore = ['never']",
                "holidays = 'Atlantis'",
                "periods = ['x']",
                "replicas = 'yes'",
                "time_zone = 'Mars'",
                "match = '('",
                "by = [true]",
                "exposure = 5",
                "workers = 0",
                "covariates = ['rain']",
                "prometheus_timeout = 'short'",
                "alertmanager = 'nowhere'",
                "labels = {a = 'b'}",
            )
        ),
    ],
)
def test_a_fault_is_named_and_no_secret_is(text, message, tmp_path):
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path, text)
    assert "s3cret" not in str(caught.value)
    assert not (tmp_path / "kept").exists()


def test_the_top_gives_defaults_and_labels_add_up(tmp_path):
    top = TOP + "alertmanager = ['http://127.0.0.1:2']\nmin_ratio = 2\nlabels = {a = 1, b = 2}\n"
    configuration = read(tmp_path, top + MONITOR + "labels = {b = 3}\nbin_width = '1 min'")
    (entry,) = configuration.entries.values()
    assert configuration.listen == ("127.0.0.1", 9464)
    assert (entry.plan().min_ratio, entry.width, entry.state.parent) == (2, 60, tmp_path / "kept")
    assert entry.alerting("").labels == {"monitor": "a", "a": "1", "b": "3"}


def test_only_other_counts_need_another_state(tmp_path):
    lines = "", "min_ratio = 2", "since = '3 days'", "by = ['pod']", "bin_width = '1 min'"
    states = [read(tmp_path, TOP + MONITOR + x).entries["a"].state for x in lines]
    assert [states.index(state) for state in states] == [0, 0, 0, 3, 4]
