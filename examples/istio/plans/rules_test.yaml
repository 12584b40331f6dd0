# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: the claim chooses the plan
    steps:
      - {descriptors: [user=alice, tier=pro], times: 21, allowed: 20, limit: in-flight}
      - {descriptors: [user=bob], times: 2, allowed: 1, limit: in-flight}

  - name: a receipt frees the place and settles the budget
    steps:
      - {id: chat, descriptors: [user=bob], allowed: true}
      - {done: chat, used: {tokens: 300}}
      - {descriptors: [user=bob], hits: 0, remaining: {in-flight: 1, tokens: 700}}
