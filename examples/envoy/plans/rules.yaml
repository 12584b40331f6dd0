# Service levels for a maps API. Who is on which plan is data:
#   tollgate consumer set maps acme --plan pro
domain: maps
entries:
  developer: {header: x-developer}
  # A developer's own requests name no end user, and have no fair share.
  end_user: {header: x-end-user, optional: true}
  operation: {expr: request.url_path}
meters:
  dollars:
    # Other operations are free, and work even when the budget is spent.
    default: skip
    weights:
      - {match: {operation: "/geocode*"}, weight: 0.005}
      - {match: {operation: "/route*"}, weight: 1}
plans:
  free:
    - {name: spike, unit: second, requests_per_unit: 5, burst: 200}
    - {name: daily, unit: day, calendar: UTC, requests_per_unit: 100}
    - {name: spend, unit: day, calendar: UTC, requests_per_unit: 2.50, meter: dollars}
    - {name: fair, unit: hour, requests_per_unit: 10, per: [developer, end_user]}
  pro:
    - {name: spike, unit: second, requests_per_unit: 100, burst: 1000}
    - {name: daily, unit: day, calendar: UTC, requests_per_unit: 10000}
    - {name: spend, unit: day, calendar: UTC, requests_per_unit: 250, meter: dollars}
    - {name: fair, unit: hour, requests_per_unit: 1000, per: [developer, end_user]}
descriptors:
  - key: developer
    plan: {by: developer, default: free, history: true}
