"""`pdisorder serve`: many monitors of Prometheus's series, each of which is a scan that repeats.

`_configuration` reads the file. A `_runner` repeats one monitor's scan on a thread of its own, with
the state on disk, and keeps what it found in a `_journal`. The `_service` starts and stops the
runners and posts their alerts, and `_web` shows their pages and their `_metrics`.
`_memory` lets only a few scans run at once.
"""
