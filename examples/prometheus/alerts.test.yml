# promtool test rules examples/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: a store that stays down, or keeps failing, but not one that fails once
    interval: 30s
    input_series:
      - { series: 'weir_store_failing{instance="down"}', values: "0 0 1x10 0x10" }
      - { series: 'weir_store_failing{instance="once"}', values: "0 0 1 0x20" }
      - { series: 'weir_store_failing{instance="flapping"}', values: "0 0 1 0 1 0 1 0 1 0 1 0x10" }
    alert_rule_test:
      - { eval_time: 2m30s, alertname: WeirStoreFailing }
      - eval_time: 3m
        alertname: WeirStoreFailing
        exp_alerts:
          - exp_labels: { severity: critical, instance: down }
            exp_annotations:
              summary: The rate limit store of down is failing
              description: &policy Its failure policy applies, so limits are not shared. The log has the cause.
          - exp_labels: { severity: critical, instance: flapping }
            exp_annotations:
              summary: The rate limit store of flapping is failing
              description: *policy
      - { eval_time: 9m, alertname: WeirStoreFailing }

  - name: evictions, while they are recent
    interval: 1m
    input_series:
      - { series: 'weir_evictions_total{instance="full"}', values: "0x4 300x20" }
      - { series: 'weir_evictions_total{instance="roomy"}', values: "0x25" }
    alert_rule_test:
      - { eval_time: 4m, alertname: WeirEvictingKeys }
      - eval_time: 6m
        alertname: WeirEvictingKeys
        exp_alerts:
          - exp_labels: { severity: warning, instance: full }
            exp_annotations:
              summary: full is forgetting keys that still count
              description: Those clients get a whole quota again. Raise max_keys, or find who invents keys.
      - { eval_time: 20m, alertname: WeirEvictingKeys }

  - name: a busy rule that refuses much, but not a quiet, lenient or shadow one
    interval: 1m
    input_series:
      - { series: 'weir_decisions_total{job="a",rule="api",outcome="allowed"}', values: "0+600x20" }
      - { series: 'weir_decisions_total{job="a",rule="api",outcome="rejected"}', values: "0+300x20" }
      - { series: 'weir_decisions_total{job="a",rule="api",outcome="shed"}', values: "0+100x20" }
      - { series: 'weir_decisions_total{job="a",rule="quiet",outcome="rejected"}', values: "0+5x20" }
      - { series: 'weir_decisions_total{job="a",rule="lenient",outcome="allowed"}', values: "0+6000x20" }
      - { series: 'weir_decisions_total{job="a",rule="lenient",outcome="rejected"}', values: "0+300x20" }
      - { series: 'weir_decisions_total{job="a",rule="shadow",outcome="would_refuse"}', values: "0+900x20" }
    alert_rule_test:
      - { eval_time: 8m, alertname: WeirRefusingMany }
      - eval_time: 15m
        alertname: WeirRefusingMany
        exp_alerts:
          - exp_labels: { severity: warning, job: a, rule: api }
            exp_annotations:
              summary: Rule api refuses 40% of its requests
              description: The limit is too low, or a client is not backing off.
