# These fire when the service has stopped working. They expect it to be scraped as the job pdisorder.
groups:
  - name: pdisorder
    rules:
      - alert: PdisorderDown
        expr: up{job="pdisorder"} == 0 or absent(up{job="pdisorder"})
        for: 5m
        labels: {severity: page}
        annotations:
          summary: pdisorder is not running, or cannot be scraped.
      - alert: PdisorderMonitorStale
        expr: time() - pdisorder_last_success_timestamp_seconds > 2 * pdisorder_scan_interval_seconds + 60
        for: 10m
        labels: {severity: page}
        annotations:
          summary: The monitor {{ $labels.monitor }} fails or hangs. The service's first page says why.
      - alert: PdisorderCannotAlert
        expr: pdisorder_failing_alertmanagers > 0
        for: 10m
        labels: {severity: page}
        annotations:
          summary: An Alertmanager does not accept the alerts of {{ $labels.monitor }}.
      - alert: PdisorderBadConfiguration
        expr: pdisorder_config_last_reload_successful == 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: pdisorder runs with an old configuration, and would not start with its present file.
