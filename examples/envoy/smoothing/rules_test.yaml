# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: a caller that waits for each answer is slowed, and never denied
    steps:
      - {descriptors: [user=alice], times: 20, allowed: 20, action: delay, held: 200ms}

  - name: a burst fills the queue, and the rest of it is denied
    steps:
      - {descriptors: [user=alice], times: 20, together: true, allowed: 5, held: 800ms}
