# Nothing here comes back within ten years, so the stored usage stays as it was.
domain: d
plans:
  free: [{name: calls, unit: year, unit_multiplier: 10, requests_per_unit: 5, algorithm: sliding_log}]
  pro: [{name: calls, unit: year, unit_multiplier: 10, requests_per_unit: 50, algorithm: sliding_log}]
descriptors:
  - {key: bucket, rate_limit: {unit: year, unit_multiplier: 10, requests_per_unit: 1, burst: 10}}
  - {key: log, rate_limit: {unit: year, unit_multiplier: 10, requests_per_unit: 10, algorithm: sliding_log}}
  - {key: estimated, rate_limit: {unit: year, unit_multiplier: 10, requests_per_unit: 10, consistency: estimated}}
  - {key: user, plan: {by: user, default: free}}
