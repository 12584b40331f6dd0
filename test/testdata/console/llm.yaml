domain: llm
meters:
  tokens: {default: 200}
plans:
  basic:
    - {name: budget, unit: day, calendar: UTC, requests_per_unit: 1050, meter: tokens}
descriptors:
  - key: user
    plan: {by: user, default: basic}
