"""The user's command for each alarm."""

import json
import os
import sys

import pytest

from pdisorder._watch._hooks import Hooks

pytestmark = pytest.mark.skipif(os.name == "nt", reason="it needs a POSIX shell")
# No pipe holds this much.
LARGE = {"kind": "incident", "streams": [f"host {i}" for i in range(100_000)]}


def test_a_command_that_does_not_read_a_large_incident_is_stopped():
    said = []
    hooks = Hooks("sleep 30", 0.2, [LARGE], said.append)
    hooks.wait()
    assert said == ["the --on-alarm command was stopped after 0.2 s"]


def test_a_command_gets_all_of_a_large_incident(tmp_path):
    said = []
    Hooks(f"cat > '{tmp_path}/copy'", sys.maxsize, [LARGE], said.append).wait()
    assert (json.loads((tmp_path / "copy").read_text()), said) == (LARGE, [])
