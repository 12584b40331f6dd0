# Nobody knows what a search costs until it has run. The meter learns each
# operation's weight from the milliseconds that the backend reports.
domain: search
entries:
  consumer: {header: x-consumer}
  operation: {expr: request.url_path}
meters:
  db_ms:
    settle: {header: x-db-ms}
    learn: {by: [operation]}
descriptors:
  - key: consumer
    rate_limit: {name: load, unit: hour, requests_per_unit: 1000, meter: db_ms}
