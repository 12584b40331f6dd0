# The rule has no default plan, so a consumer with no record is unlimited.
domain: shop
meters:
  dollars:
    default: 0.1
    weights:
      - {match: {item: dear}, weight: 124.75}
plans:
  small:
    - {name: daily, unit: day, calendar: UTC, requests_per_unit: 100}
  large:
    - {name: daily, unit: day, calendar: UTC, requests_per_unit: 9000}
    - {name: spend, unit: day, calendar: UTC, requests_per_unit: 250, meter: dollars}
  team:
    - name: pool
      unit: day
      calendar: UTC
      requests_per_unit: 2
      on_exceeded:
        ban: {after: 1, for: 1h}
descriptors:
  - key: app
    plan: {by: app, history: true}
  - key: export
    descriptors:
      - key: app
        rate_limit: {name: exports, unit: day, calendar: UTC, requests_per_unit: 1}
