# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: a burst of 50, then 10 a second
    steps:
      - {descriptors: ["developer=alice,api=geocode"], times: 60, allowed: 50, rule: "developer,api", limit: second}
      - {descriptors: ["developer=alice,api=route"], allowed: true}
      - {wait: 1s}
      - {descriptors: ["developer=alice,api=geocode"], times: 60, allowed: 10}

  - name: two exports at once, then one every 12 hours
    steps:
      - descriptors: &export ["developer=alice,api=export,bucket_type=exports_per_day"]
        times: 3
        allowed: 2
        headers: {retry-after: 43200}
      - {wait: 12h}
      - {descriptors: *export, times: 2, allowed: 1}

  - name: a large tile overdraws, and the next must wait
    steps:
      - {descriptors: &tile ["developer=alice,api=tiles,bucket_type=megabytes_per_hour"], hits: 0, allowed: true}
      - {descriptors: *tile, hits: 30}
      - {descriptors: *tile, hits: 0, allowed: false}
      - {wait: 30m}
      - {descriptors: *tile, hits: 0, allowed: true}
