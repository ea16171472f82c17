groups:
  - name: saip-edge
    rules:
      - alert: SaipEdgeDown
        expr: up{job="saip-edge"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot be scraped" }
      - alert: SaipEdgeStoreDown
        expr: saip_fleet_up == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot reach the fleet's store" }
      - alert: SaipEdgeStoreFull
        expr: rate(saip_fleet_refused_entries_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} refuses a vendor for want of room in the fleet's store" }
      - alert: SaipEdgeUpstreamFailing
        expr: rate(saip_upstream_failures_total[5m]) > 1
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has an upstream that fails requests" }
      - alert: SaipEdgeUpstreamServerDown
        expr: saip_upstream_servers_down > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has an upstream server that is down; `saip-edge status` names it" }
      - alert: SaipEdgeTemporaryErrors
        expr: rate(saip_requests_total{result="temperror"}[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot judge signed requests; its log has the cause" }
      - alert: SaipEdgeReloadFailed
        expr: saip_last_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} runs an old configuration, since the new one is bad" }
      - alert: SaipEdgeNeedsRestart
        expr: saip_needs_restart > 0
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has a changed setting that only a restart or a take-over can apply" }
      - alert: SaipEdgeNonceCacheFull
        expr: increase(saip_window_narrowings_total[15m]) > 0
        for: 0m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has narrowed a time window; raise replay.max_nonces" }
      - alert: SaipEdgeAuditLosingLines
        expr: increase(saip_audit_dropped_total[15m]) > 0
        for: 0m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has dropped lines of its audit log" }
      - alert: SaipEdgeSelfTestFailed
        expr: saip_failed_backends > 0
        for: 0m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} verifies with a slower back end" }
      - alert: SaipEdgeDnssecStripped
        expr: saip_dnssec_stripped == 1
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has a resolver that strips DNSSEC" }
      - alert: SaipEdgeAccessLogLosingLines
        expr: increase(saip_access_log_dropped_total[15m]) > 0
        for: 0m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has dropped lines of its access log" }
      - alert: SaipEdgeRangeListFailing
        expr: saip_failing_range_lists > 0
        for: 1d
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot fetch a crawler's ranges; see `saip-edge crawlers`" }
      - alert: SaipEdgeOverloaded
        expr: rate(saip_shed_total[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has more than it can do, and refuses its heaviest callers" }
      # A renewal is due with a third of the lifetime left, so with less than a quarter it is overdue.
      - alert: SaipEdgeCertificateExpiring
        expr: >-
          saip_certificate_expiry_timestamp_seconds - time()
          < clamp_max((saip_certificate_expiry_timestamp_seconds - saip_certificate_start_timestamp_seconds) / 4, 14 * 86400)
        for: 15m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has no certificate for {{ $labels.name }}, or one that ends soon" }
