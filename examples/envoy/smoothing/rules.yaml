# The backend sees one call every 200 ms. Of a burst, one goes at once and four wait their turn.
domain: jobs
entries:
  user: {header: x-user}
descriptors:
  - key: user
    rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 5, burst: 5}
