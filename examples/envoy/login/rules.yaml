# Five failed logins a minute for each address. One that keeps trying is banned for ten
# minutes, and for twice as long each time that it comes back.
domain: login
meters:
  # Each attempt counts as 1, until Envoy settles one that worked at 0.
  failures: {default: 1}
descriptors:
  - key: masked_remote_address
    rate_limit:
      name: failures
      unit: minute
      requests_per_unit: 5
      meter: failures
      on_exceeded:
        ban: {after: 3, within: 1m, for: 10m, factor: 2, max: 24h}
