# Alerts for the sidecar, or for an app with the `metrics` feature. List this under `rule_files`.
groups:
  - name: weir
    rules:
      - alert: WeirStoreFailing
        # Looking back a minute also catches a store that fails on and off.
        expr: max_over_time(weir_store_failing[1m]) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The rate limit store of {{ $labels.instance }} is failing"
          description: Its failure policy applies, so limits are not shared. The log has the cause.

      - alert: WeirEvictingKeys
        expr: increase(weir_evictions_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is forgetting keys that still count"
          description: Those clients get a whole quota again. Raise max_keys, or find who invents keys.

      - alert: WeirRefusingMany
        # Fires when a rule refuses over a fifth of its requests. It must also refuse over one a second, so
        # that a rule with little traffic raises no alert.
        expr: |
          (sum by (job, rule) (rate(weir_decisions_total{outcome=~"rejected|shed|unavailable"}[5m])) > 1)
            / sum by (job, rule) (rate(weir_decisions_total[5m])) > 0.2
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Rule {{ $labels.rule }} refuses {{ $value | humanizePercentage }} of its requests"
          description: The limit is too low, or a client is not backing off.
