# The rules that are tried when none are given. They use each feature that reaches Redis.
domain: every-feature
meters:
  tokens: {learn: {by: [app]}, settle: {}}
plans:
  basic:
    - {name: calls, unit: day, requests_per_unit: 1000}
    - name: tokens
      unit: day
      requests_per_unit: 1000
      meter: tokens
      max_growth: {factor: 2, window: 1m}
      notify_at: [80%]
descriptors:
  - {key: app, plan: {by: app, default: basic, history: true}}
  - {key: brief, rate_limit: {unit: second, requests_per_unit: 1000}}
  - {key: token, rate_limit: {unit: day, requests_per_unit: 1000, algorithm: token_bucket}}
  - {key: leaky, rate_limit: {unit: day, requests_per_unit: 1000, algorithm: leaky_bucket}}
  - {key: fixed, rate_limit: {unit: day, requests_per_unit: 1000, algorithm: fixed_window}}
  - {key: sliding, rate_limit: {unit: day, requests_per_unit: 1000, algorithm: sliding_window}}
  - {key: log, rate_limit: {unit: day, requests_per_unit: 1000, algorithm: sliding_log}}
  - {key: estimated, rate_limit: {unit: day, requests_per_unit: 1000, consistency: estimated}}
  - {key: places, rate_limit: {max_concurrent: 10}}
  - {key: guard, rate_limit: {unit: day, requests_per_unit: 1000, max_acceleration: {rate: 100, unit: minute}}}
  - {key: ban, rate_limit: {unit: day, requests_per_unit: 1000, on_exceeded: {ban: {after: 2, within: 1m, for: 1m}}}}
