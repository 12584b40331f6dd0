# Every rule key of the release, and every word that a key can choose.
domain: d
meters:
  m:
    default: 2
    weights:
      - {match: {operation: "read*"}, weight: 0.5}
      - {match: {operation: ping}, weight: skip}
      - {match: {operation: matrix}, expr: "double(entries.cells) * 0.001"}
    learn: {by: [operation]}
  skipped: {default: skip, weights: [{match: {operation: write}, weight: 1}]}
plans:
  free:
    - {name: daily, unit: day, requests_per_unit: 100, calendar: Europe/Paris}
    - {name: fair, unit: minute, requests_per_unit: 10, per: [user, end_user]}
    - {name: other, unit: hour, requests_per_unit: 10, meter: skipped}
descriptors:
  - {key: user, plan: {by: user, default: free, history: {hours: 48, days: 30}}}
  - {key: member, plan: {by: member, history: true}}
  - key: path
    value: "/files/*"
    share_threshold: true
    value_to_metric: true
    descriptors:
      - {key: method, value_regex: "GET|HEAD", cost: 2.5, detailed_metric: true, rate_limit: {unit: second, requests_per_unit: 10}}
  - {key: address, value_cidr: [10.0.0.0/8, "2001:db8::/32"], rate_limit: {unlimited: true}}
  - {key: trial, shadow_mode: true, rate_limit: {name: standard, unit: week, requests_per_unit: 10}}
  - {key: partner, quota_mode: true, rate_limit: {unit: month, requests_per_unit: 10, replaces: [{name: standard}]}}
  - {key: tagged, metadata: {tier: gold, nested: {share: 0.5, list: [1, true]}}, rate_limit: {unit: year, requests_per_unit: 10}}
  - key: algorithms
    rate_limits:
      - {unit: second, requests_per_unit: 10, algorithm: token_bucket, burst: 20, initial: 5, refill: greedy}
      - {unit: minute, requests_per_unit: 10, refill: interval, capacity: 1000, rounding: random}
      - {unit: hour, requests_per_unit: 10, algorithm: leaky_bucket, rounding: down}
      - {unit: day, requests_per_unit: 10, algorithm: fixed_window, charge: always, on_store_error: allow}
      - {unit: week, requests_per_unit: 10, algorithm: sliding_window, charge: admitted, on_store_error: deny}
      - {unit: month, requests_per_unit: 10, algorithm: sliding_log, hidden: true, on_store_error: local}
      - {unit: year, unit_multiplier: 2, requests_per_unit: 10, consistency: exact, on_store_error: error}
  - {key: estimated, rate_limit: {unit: minute, requests_per_unit: 6000, consistency: estimated, max_acceleration: 5000}}
  - {key: guarded, rate_limit: {unit: day, requests_per_unit: 1000, max_acceleration: {rate: 20, unit: minute}}}
  - {key: places, rate_limit: {max_concurrent: 1, lease: 1h}}
  - {key: metered, rate_limit: {unit: year, requests_per_unit: 1000, meter: m, max_weight: 10, max_growth: {factor: 3, window: 5m}}}
  - key: denied
    rate_limit:
      unit: year
      requests_per_unit: 1
      on_exceeded:
        action: deny
        body: Slow down
        headers: {x-why: quota}
        notify: true
        ban: {after: 3, within: 10s, for: 10m, factor: 2, max: 24h}
  - {key: delayed, rate_limit: {unit: second, requests_per_unit: 5, on_exceeded: {action: delay, max_delay: 500ms}}}
  - {key: degraded, rate_limit: {unit: year, requests_per_unit: 1, on_exceeded: {action: degrade, class: economy}}}
  - {key: flagged, rate_limit: {name: busy, unit: year, requests_per_unit: 1, on_exceeded: {action: flag}}}
  - {key: shadowed, rate_limit: {unit: year, requests_per_unit: 1, on_exceeded: {action: shadow}}}
