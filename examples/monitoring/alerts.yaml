apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: tollgate
spec:
  # Without the Prometheus operator, what is under spec is a rule file.
  groups:
    - name: tollgate
      rules:
        - alert: TollgateDown
          # Every replica serves this metric, whatever its job is called.
          expr: absent(tollgate_rules_current)
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: "No replica is being scraped. If they are gone, Envoy's failure mode decides every call."
        - alert: TollgateFailingCalls
          expr: sum(rate(tollgate_calls_total{result=~"error|invalid"}[5m])) / sum(rate(tollgate_calls_total[5m])) > 0.01
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "Over 1% of calls fail, so Envoy's failure mode decides them."
        - alert: TollgateSlow
          expr: histogram_quantile(0.99, sum by (le) (rate(tollgate_decision_duration_seconds_bucket[5m]))) > 0.01
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "The slowest 1% of decisions take over half of Envoy's default timeout."
        - alert: TollgateRedisDown
          expr: tollgate_store_up == 0
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: "Redis is failing, so limits answer by on_store_error."
        - alert: TollgatePolicyLost
          expr: max(tollgate_policy_lost) == 1
          for: 0m
          labels: {severity: critical}
          annotations:
            summary: "Consumers and groups have been lost, so those not cached get the default plan. Restore them with tollgate policy import."
        - alert: TollgateHistoryLost
          expr: max(tollgate_history_lost) == 1
          for: 0m
          labels: {severity: critical}
          annotations:
            summary: "Usage is missing from the history, so bills would be short. tollgate report says of which time."
        - alert: TollgateRedisEvicting
          expr: max(increase(tollgate_redis_evictions_total[10m])) > 0
          for: 0m
          labels: {severity: warning}
          annotations:
            summary: "Redis is full and is evicting keys, so limits forget usage. Give it more memory."
        - alert: TollgateDamagedFiles
          expr: max(tollgate_damaged_files) > 0
          for: 0m
          labels: {severity: warning}
          annotations:
            summary: "A damaged file was set aside in the data directory. The log says what was lost. Move the file away to end this."
        - alert: TollgateStoreErrors
          expr: sum by (cause) (rate(tollgate_store_errors_total[5m])) > 1
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "Redis is leaving calls undecided ({{ $labels.cause }})."
        - alert: TollgateRulesRefused
          expr: tollgate_rules_current == 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "The latest rules were refused. The log says why; a restart would fail."
        - alert: TollgateEvictingBuckets
          expr: rate(tollgate_bucket_evictions_total[5m]) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "Usage is being forgotten at --max-buckets."
        - alert: TollgateDroppingCharges
          expr: increase(tollgate_dropped_charges_total[10m]) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "A limit charged after the response lacks charge: always. The log names it."
        - alert: TollgateReceiptsUnsettled
          # A receipt may come back to any replica, so only their sums compare.
          expr: >-
            sum by (domain, meter) (rate(tollgate_receipts_total{event="settled"}[15m]))
            / sum by (domain, meter) (rate(tollgate_receipts_total{event="issued"}[15m])) < 0.9
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "Over a tenth of the calls on the meter {{ $labels.meter }} get no true amount. The report's unsettled column says whose."
        - alert: TollgateUnmatchedCalls
          # The other reasons are often meant, as when only some values have a limit.
          expr: sum by (domain, reason) (rate(tollgate_unmatched_total{reason=~"domain|order"}[5m])) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "Calls pass with no limit, since they miss the rules by their {{ $labels.reason }}. The console's overview has the nearest rule."
        - alert: TollgateBoundReached
          # The console's charts keep 10,000 consumers, and having more is no fault.
          expr: sum by (what) (rate(tollgate_overflows_total{what!="console_history"}[5m])) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "The bound on {{ $labels.what }} is being reached."
        - alert: TollgateSnapshotsFailing
          expr: increase(tollgate_snapshots_total{result="failure"}[10m]) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "Buckets cannot be saved, so a restart would renew quotas."
        - alert: TollgateLosingNotices
          expr: sum by (result) (increase(tollgate_notifications_total{result=~"failed|dropped"}[10m])) > 0
          for: 0m
          labels: {severity: warning}
          annotations:
            summary: "Notices have not reached the webhook ({{ $labels.result }}). The log names the rule."
        - alert: TollgatePanicked
          expr: increase(tollgate_panics_total[10m]) > 0
          for: 0m
          labels: {severity: warning}
          annotations:
            summary: "A call failed on a bug. The log has the stack."
