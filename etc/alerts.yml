# Prometheus alert rules for kimfd. They expect a scrape job named "kimfd".
groups:
  - name: kimfd
    rules:
      - alert: KimfdDown
        expr: up{job="kimfd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The host does not answer on its admin port.}
      - alert: KimfdNotReady
        expr: kimfd_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The host cannot do its work; /readyz names the cause.}
      - alert: KimfdQueueStuck
        expr: time() - kimfd_queue_oldest_timestamp_seconds > 2 * 3600
        labels: {severity: warning}
        annotations: {summary: A mail has waited for two hours; see kimfd queue list.}
      - alert: KimfdDiskFilling
        expr: predict_linear(kimfd_disk_free_bytes[6h], 24 * 3600) < 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: At this rate the store's disk is full within a day.}
      - alert: KimfdTrustListExpiring
        expr: kimfd_trust_list_expiry_timestamp_seconds - time() < 2 * 86400
        labels: {severity: critical}
        annotations: {summary: The trust list ends within two days and no newer one has arrived.}
      - alert: KimfdCertificateExpiring
        expr: kimfd_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations: {summary: "The certificate in {{ $labels.key }} ends within 30 days."}
      - alert: KimfdAtItsLimit
        expr: increase(kimfd_connection_attempts_total{outcome="max_connections"}[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The port {{ $labels.port }} turns connections away."}
      - alert: KimfdWorkerMissing
        expr: kimfd_workers < kimfd_workers_wanted
        for: 5m
        labels: {severity: warning}
        annotations: {summary: A worker does not answer or keeps dying; see the log.}
      - alert: KimfdRequestsFailing
        expr: rate(kimfd_refusals_total{cause=~"store|http_50[234]"}[5m]) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The port {{ $labels.port }} fails requests through no fault of its clients."}
      - alert: KimfdOCSPFailing
        expr: >
          sum without (outcome) (rate(kimfd_ocsp_checks_total{outcome="no_answer"}[10m]))
          / sum without (outcome) (rate(kimfd_ocsp_checks_total{outcome!="cached"}[10m])) > 0.2
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "OCSP gives no usable answers, so clients are refused."}
      - alert: KimfdDirectoryFailing
        expr: >
          sum without (outcome) (rate(kimfd_directory_calls_total{outcome="unavailable"}[15m]))
          / sum without (outcome) (rate(kimfd_directory_calls_total[15m])) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The directory does not answer, so registrations and searches fail."}
      - alert: KimfdHandshakesRefused
        expr: >
          sum without (outcome) (rate(kimfd_connection_attempts_total{outcome="certificate_refused"}[10m]))
          > sum without (outcome) (rate(kimfd_connection_attempts_total{outcome="admitted"}[10m])) + 0.05
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The port {{ $labels.port }} refuses more certificates than it admits."}
      - alert: KimfdPasswordGuessing
        expr: rate(kimfd_refusals_total{cause=~"wrong_password|locked_out"}[10m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "More than one login a second fails on the port {{ $labels.port }}."}
      - alert: KimfdLoginsSlow
        expr: histogram_quantile(0.95, rate(kimfd_request_seconds_bucket{operation=~"handshake|AUTH|PASS"}[10m])) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.operation }} on the port {{ $labels.port }} takes seconds."}
      - alert: KimfdRelaySlow
        expr: >
          sum without (le) (rate(kimfd_relay_seconds_bucket{le=~"600(\\.0)?"}[1h]))
          / rate(kimfd_relay_seconds_count[1h]) < 0.95
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Over 5 % of relayed mail takes more than ten minutes.}
      - alert: KimfdReactorLagging
        expr: rate(kimfd_reactor_lag_seconds_sum[5m]) / rate(kimfd_reactor_lag_seconds_count[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: The workers are overloaded; add workers or hosts.}
      - alert: KimfdClockOff
        expr: abs(kimfd_ntp_offset_seconds) > 0.3
        for: 15m
        labels: {severity: warning}
        annotations: {summary: The clock is off the TI's time by more than 0.3 seconds.}
      - alert: KimfdNTPUnreachable
        expr: kimfd_ntp_reachable == 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: None of the TI's NTP servers answers.}
      - alert: KimfdTraceIncomplete
        expr: increase(kimfd_trace_dropped_total[1h]) > 0
        labels: {severity: info}
        annotations: {summary: The message trace has left events out.}
