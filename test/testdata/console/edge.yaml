domain: edge
descriptors:
  - key: address
    rate_limit:
      unit: day
      calendar: UTC
      requests_per_unit: 1
      on_exceeded:
        ban: {after: 1, for: 1h}
  - key: queue
    rate_limit:
      unit: minute
      requests_per_unit: 2
      burst: 1
      on_exceeded: {action: delay, max_delay: 30s}
  - key: trial
    shadow_mode: true
    rate_limit: {unit: day, calendar: UTC, requests_per_unit: 1}
