# The rules under which the data here was stored. Nothing is regained while a test runs.
domain: d
meters:
  m: {default: 50}
  learner: {learn: {by: [operation]}}
plans:
  free:
    - {name: calls, unit: year, requests_per_unit: 5, algorithm: sliding_log}
    - {name: budget, unit: year, requests_per_unit: 1000, meter: m}
  pro:
    - {name: calls, unit: year, requests_per_unit: 5, algorithm: sliding_log}
    - {name: fair, unit: year, requests_per_unit: 2, per: [user, end_user]}
  shared:
    - {name: pool, unit: year, requests_per_unit: 3}
descriptors:
  - {key: bucket, rate_limit: {unit: year, requests_per_unit: 10}}
  - {key: log, rate_limit: {unit: year, requests_per_unit: 10, algorithm: sliding_log}}
  - {key: estimated, rate_limit: {unit: year, requests_per_unit: 10, consistency: estimated}}
  - {key: user, plan: {by: user, default: free, history: {hours: 2400}}}
  - {key: tokens, rate_limit: {unit: year, requests_per_unit: 1000, meter: m}}
  - {key: places, rate_limit: {max_concurrent: 3, lease: 1h}}
  - {key: login, rate_limit: {unit: year, requests_per_unit: 1, on_exceeded: {ban: {after: 3, within: 1h, for: 1h}}}}
  - {key: search, rate_limit: {unit: year, requests_per_unit: 1000, meter: learner}}
  - {key: growth, rate_limit: {unit: year, requests_per_unit: 1000, meter: m, max_growth: {factor: 3, window: 24h}}}
  - {key: guard, rate_limit: {unit: year, requests_per_unit: 1000, max_acceleration: {rate: 5, unit: day}}}
