# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: flagged, then degraded, then denied
    steps:
      - {descriptors: [user=alice], times: 2, action: allow}
      - {descriptors: [user=alice], action: flag, headers: {x-tollgate-flag: busy}}
      - {descriptors: [user=alice], times: 2, allowed: 2, action: degrade, headers: {x-tollgate-class: economy}}
      - descriptors: [user=alice]
        action: deny
        limit: ceiling
        body: '{"error": "too many reports"}'
        headers: {content-type: application/json}
      - {descriptors: [user=bob], action: allow}
