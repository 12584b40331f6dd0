domain: api
descriptors:
  - key: remote_address
    rate_limit: {unit: second, requests_per_unit: 10, burst: 50}
