"""The installed `pdisorder` command."""

import shutil
import subprocess
import sysconfig

PDISORDER = shutil.which("pdisorder", path=sysconfig.get_path("scripts"))


def launch(*arguments, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([PDISORDER, *map(str, arguments)], text=True, **pipes, **options)


def finish(*arguments, text="", **options):
    """The exit status, the output and the errors."""
    with launch(*arguments, **options) as process:
        output, errors = process.communicate(text, timeout=120)
    return process.returncode, output, errors
