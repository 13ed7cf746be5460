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
