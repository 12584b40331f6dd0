# Past two calls an hour a user is flagged, past three sent to the cheaper
# upstream, and past five denied.
domain: reports
descriptors:
  - key: user
    rate_limits:
      - {name: busy, unit: hour, requests_per_unit: 2, on_exceeded: {action: flag}}
      - {name: premium, unit: hour, requests_per_unit: 3, on_exceeded: {action: degrade, class: economy}}
      - name: ceiling
        unit: hour
        requests_per_unit: 5
        on_exceeded:
          body: '{"error": "too many reports"}'
          headers: {content-type: application/json}
