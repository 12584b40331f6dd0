# Two requests at once for each user, and 100,000 model tokens a day.
domain: llm
entries:
  user: {header: x-user}
meters:
  tokens: {default: 200, settle: {header: x-tokens-used}}
descriptors:
  - key: user
    rate_limits:
      - {name: at once, max_concurrent: 2, lease: 2m}
      - {name: budget, unit: day, calendar: UTC, requests_per_unit: 100000, meter: tokens}
