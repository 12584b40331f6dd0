# Limits for a maps API, by developer, API and bucket type.
domain: maps
descriptors:
  - key: developer
    descriptors:
      - key: api
        # Each developer, on each API.
        rate_limits:
          - {unit: second, requests_per_unit: 10, burst: 50}
          - {unit: minute, unit_multiplier: 15, requests_per_unit: 2000}
        descriptors:
          # An export costs 5 of 10, so the third is denied. The 10 come back
          # evenly over a day.
          - key: bucket_type
            value: exports_per_day
            cost: 5
            rate_limit: {unit: day, requests_per_unit: 10}

          # A tile's size is known only once it is sent, so the charge comes
          # afterwards and must land even if it overdraws.
          - key: bucket_type
            value: megabytes_per_hour
            rate_limit: {unit: hour, requests_per_unit: 21, charge: always}
