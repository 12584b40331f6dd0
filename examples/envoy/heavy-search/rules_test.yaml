# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: one heavy search sets the price of the next, whoever makes it
    steps:
      - {id: first, descriptors: [consumer=alice, operation=/heavy], allowed: true}
      - {done: first, used: {db_ms: 400}, remaining: 600}
      - {descriptors: [consumer=bob, operation=/heavy], times: 5, allowed: 2}
      - {descriptors: [consumer=bob, operation=/light], times: 5, allowed: 5}

  - name: one outlier sets no price
    steps:
      - {id: usual, descriptors: [consumer=alice, operation=/heavy], allowed: true}
      - {done: usual, used: {db_ms: 10}}
      - {id: outlier, descriptors: [consumer=alice, operation=/heavy], allowed: true}
      - {done: outlier, used: {db_ms: 3000}}
      - {descriptors: [consumer=bob, operation=/heavy], times: 5, allowed: 5}
