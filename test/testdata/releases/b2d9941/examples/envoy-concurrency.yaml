# Two requests at once for each user, and 100,000 model tokens a day.
domain: llm
meters:
  tokens: {default: 200}
descriptors:
  - key: user
    rate_limits:
      - {name: at once, max_concurrent: 2, lease: 2m}
      - {name: budget, unit: day, calendar: UTC, requests_per_unit: 100000, meter: tokens}
