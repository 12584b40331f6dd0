# For promtool test rules. A sample is a minute.
rule_files: [alerts.yaml]
tests:
  # One replica is enough. The last goes at 10m and is back at 20m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_rules_current{pod="a"}', values: 1x4 stale}
      - {series: 'tollgate_rules_current{pod="b"}', values: 1x9 stale _x9 1x5}
    alert_rule_test:
      - {alertname: TollgateDown, eval_time: 9m}
      - {alertname: TollgateDown, eval_time: 11m}
      - alertname: TollgateDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No replica is being scraped. If they are gone, Envoy's failure mode decides every call."}
      - {alertname: TollgateDown, eval_time: 21m}

  # Denials are not failures. From 10m to 25m, 2% of calls fail.
  - interval: 1m
    input_series:
      - {series: 'tollgate_calls_total{result="ok"}', values: 0+500x40}
      - {series: 'tollgate_calls_total{result="over_limit"}', values: 0+500x40}
      - {series: 'tollgate_calls_total{result="error"}', values: 0x9 0+10x15 150x15}
      - {series: 'tollgate_calls_total{result="invalid"}', values: 0x9 0+10x15 150x15}
    alert_rule_test:
      - {alertname: TollgateFailingCalls, eval_time: 10m}
      - alertname: TollgateFailingCalls
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Over 1% of calls fail, so Envoy's failure mode decides them."}
      - {alertname: TollgateFailingCalls, eval_time: 32m}

  # From 15m to 35m, 5% of decisions take over 10 ms.
  - interval: 1m
    input_series:
      - {series: 'tollgate_decision_duration_seconds_bucket{le="0.01"}', values: 0+100x14 1500+95x19 3400+100x15}
      - {series: 'tollgate_decision_duration_seconds_bucket{le="0.02"}', values: 0+100x50}
      - {series: 'tollgate_decision_duration_seconds_bucket{le="+Inf"}', values: 0+100x50}
    alert_rule_test:
      - {alertname: TollgateSlow, eval_time: 15m}
      - {alertname: TollgateSlow, eval_time: 20m}
      - alertname: TollgateSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The slowest 1% of decisions take over half of Envoy's default timeout."}
      - {alertname: TollgateSlow, eval_time: 42m}

  # A blip at 2m, and an outage from 5m to 9m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_store_up{pod="a"}', values: 1 1 0 1 1 0x4 1x5}
    alert_rule_test:
      - {alertname: TollgateRedisDown, eval_time: 2m}
      - {alertname: TollgateRedisDown, eval_time: 3m}
      - alertname: TollgateRedisDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, pod: a}
            exp_annotations: {summary: "Redis is failing, so limits answer by on_store_error."}
      - {alertname: TollgateRedisDown, eval_time: 11m}

  # Two timeouts a second until 20m. The other cause is too rare.
  - interval: 1m
    input_series:
      - {series: 'tollgate_store_errors_total{cause="timeout"}', values: 0+120x20 2400x10}
      - {series: 'tollgate_store_errors_total{cause="redis"}', values: 0+30x30}
    alert_rule_test:
      - {alertname: TollgateStoreErrors, eval_time: 10m}
      - alertname: TollgateStoreErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, cause: timeout}
            exp_annotations: {summary: "Redis is leaving calls undecided (timeout)."}
      - {alertname: TollgateStoreErrors, eval_time: 27m}

  # Replica b waits for its first rules throughout. Replica a refuses an edit at 10m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_rules_current{pod="a"}', values: 1x9 0x9 1x5}
      - {series: 'tollgate_rules_current{pod="b"}', values: 1x25}
      - {series: 'tollgate_reloads_total{pod="b",result="success"}', values: 0x25}
    alert_rule_test:
      - {alertname: TollgateRulesRefused, eval_time: 9m}
      - {alertname: TollgateRulesRefused, eval_time: 14m}
      - alertname: TollgateRulesRefused
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, pod: a}
            exp_annotations: {summary: "The latest rules were refused. The log says why; a restart would fail."}
      - {alertname: TollgateRulesRefused, eval_time: 21m}

  # Evictions from 15m to 35m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_bucket_evictions_total{pod="a"}', values: 0x14 0+5x20 100x10}
    alert_rule_test:
      - {alertname: TollgateEvictingBuckets, eval_time: 15m}
      - {alertname: TollgateEvictingBuckets, eval_time: 20m}
      - alertname: TollgateEvictingBuckets
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, pod: a}
            exp_annotations: {summary: "Usage is being forgotten at --max-buckets."}
      - {alertname: TollgateEvictingBuckets, eval_time: 42m}

  # Charges are dropped from 15m to 35m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_dropped_charges_total{pod="a"}', values: 0x14 0+1x20 20x15}
    alert_rule_test:
      - {alertname: TollgateDroppingCharges, eval_time: 15m}
      - {alertname: TollgateDroppingCharges, eval_time: 20m}
      - alertname: TollgateDroppingCharges
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, pod: a}
            exp_annotations: {summary: "A limit charged after the response lacks charge: always. The log names it."}
      - {alertname: TollgateDroppingCharges, eval_time: 47m}

  # Entries come in the wrong order until 25m. Values with no rule are usual.
  - interval: 1m
    input_series:
      - {series: 'tollgate_unmatched_total{domain="maps",reason="order"}', values: 0+1x25 25x10}
      - {series: 'tollgate_unmatched_total{domain="maps",reason="value"}', values: 0+1x35}
    alert_rule_test:
      - {alertname: TollgateUnmatchedCalls, eval_time: 10m}
      - alertname: TollgateUnmatchedCalls
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, domain: maps, reason: order}
            exp_annotations: {summary: "Calls pass with no limit, since they miss the rules by their order. The console's overview has the nearest rule."}
      - {alertname: TollgateUnmatchedCalls, eval_time: 32m}

  # One bound is reached until 25m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_overflows_total{what="held"}', values: 0+1x25 25x10}
      - {series: 'tollgate_overflows_total{what="console_history"}', values: 0+1x35}
      - {series: 'tollgate_overflows_total{what="other"}', values: 7x35}
    alert_rule_test:
      - {alertname: TollgateBoundReached, eval_time: 10m}
      - alertname: TollgateBoundReached
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, what: held}
            exp_annotations: {summary: "The bound on held is being reached."}
      - {alertname: TollgateBoundReached, eval_time: 32m}

  # Saves fail from 15m to 35m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_snapshots_total{result="success"}', values: 0+2x14 30x20 32+2x15}
      - {series: 'tollgate_snapshots_total{result="failure"}', values: 0x14 0+2x20 40x15}
    alert_rule_test:
      - {alertname: TollgateSnapshotsFailing, eval_time: 15m}
      - {alertname: TollgateSnapshotsFailing, eval_time: 20m}
      - alertname: TollgateSnapshotsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, result: failure}
            exp_annotations: {summary: "Buckets cannot be saved, so a restart would renew quotas."}
      - {alertname: TollgateSnapshotsFailing, eval_time: 47m}

  # Policy is lost at 5m and restored at 15m. Two replicas raise one alert.
  - interval: 1m
    input_series:
      - {series: 'tollgate_policy_lost{pod="a"}', values: 0x4 1x9 0x5}
      - {series: 'tollgate_policy_lost{pod="b"}', values: 0x4 1x9 0x5}
    alert_rule_test:
      - {alertname: TollgatePolicyLost, eval_time: 4m}
      - alertname: TollgatePolicyLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Consumers and groups have been lost, so those not cached get the default plan. Restore them with tollgate policy import."}
      - {alertname: TollgatePolicyLost, eval_time: 15m}

  # One notice is given up, at 5m. Retries alone raise nothing.
  - interval: 1m
    input_series:
      - {series: 'tollgate_notifications_total{result="retried"}', values: 0+1x20}
      - {series: 'tollgate_notifications_total{result="failed"}', values: 0x4 1x15}
    alert_rule_test:
      - {alertname: TollgateLosingNotices, eval_time: 4m}
      - alertname: TollgateLosingNotices
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, result: failed}
            exp_annotations: {summary: "Notices have not reached the webhook (failed). The log names the rule."}
      - {alertname: TollgateLosingNotices, eval_time: 16m}

  # Usage is found missing at 5m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_history_lost{pod="a"}', values: 0x4 1x4 0x10}
    alert_rule_test:
      - {alertname: TollgateHistoryLost, eval_time: 4m}
      - alertname: TollgateHistoryLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Usage is missing from the history, so bills would be short. tollgate report says of which time."}
      - {alertname: TollgateHistoryLost, eval_time: 10m}

  # One key is evicted, at 5m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_redis_evictions_total{pod="a"}', values: 0x4 1x15}
    alert_rule_test:
      - {alertname: TollgateRedisEvicting, eval_time: 4m}
      - alertname: TollgateRedisEvicting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Redis is full and is evicting keys, so limits forget usage. Give it more memory."}
      - {alertname: TollgateRedisEvicting, eval_time: 16m}

  # A file is set aside at 5m, and moved away at 10m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_damaged_files{pod="a"}', values: 0x4 1x4 0x10}
    alert_rule_test:
      - {alertname: TollgateDamagedFiles, eval_time: 4m}
      - alertname: TollgateDamagedFiles
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A damaged file was set aside in the data directory. The log says what was lost. Move the file away to end this."}
      - {alertname: TollgateDamagedFiles, eval_time: 10m}

  # One panic, at 5m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_panics_total{server="grpc"}', values: 0x4 1x15}
    alert_rule_test:
      - {alertname: TollgatePanicked, eval_time: 4m}
      - alertname: TollgatePanicked
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, server: grpc}
            exp_annotations: {summary: "A call failed on a bug. The log has the stack."}
      - {alertname: TollgatePanicked, eval_time: 16m}

  # One replica issues the receipts and another settles them, until half stop coming back at 30m.
  - interval: 1m
    input_series:
      - {series: 'tollgate_receipts_total{pod="a", domain="llm", meter="tokens", event="issued"}', values: 0+100x70}
      - {series: 'tollgate_receipts_total{pod="a", domain="llm", meter="tokens", event="settled"}', values: 0x70}
      - {series: 'tollgate_receipts_total{pod="b", domain="llm", meter="tokens", event="settled"}', values: 0+100x29 3000+50x40}
    alert_rule_test:
      - {alertname: TollgateReceiptsUnsettled, eval_time: 30m}
      - alertname: TollgateReceiptsUnsettled
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, domain: llm, meter: tokens}
            exp_annotations: {summary: "Over a tenth of the calls on the meter tokens get no true amount. The report's unsettled column says whose."}
