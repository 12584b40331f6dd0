# The chart's alerts, beside a release in another namespace that is up but failing.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'tollgate_rules_current{namespace="edge",service="tollgate"}', values: 1x9 stale}
      - {series: 'tollgate_calls_total{namespace="edge",service="tollgate",result="ok"}', values: 0+100x9 stale}
      - {series: 'tollgate_rules_current{namespace="other",service="tollgate"}', values: 0x20}
      - {series: 'tollgate_calls_total{namespace="other",service="tollgate",result="error"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: TollgateRulesRefused, eval_time: 9m}
      - {alertname: TollgateFailingCalls, eval_time: 9m}
      - {alertname: TollgateDown, eval_time: 9m}
      - alertname: TollgateDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: edge, service: tollgate}
            exp_annotations: {summary: "No replica is being scraped. If they are gone, Envoy's failure mode decides every call."}
