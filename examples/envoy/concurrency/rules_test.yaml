# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: a receipt frees a place and settles the budget
    steps:
      - {id: chats, descriptors: [user=alice], times: 5, allowed: 2, limit: at once}
      - {done: chats, times: 1, used: {tokens: 50}}
      - {descriptors: [user=alice], hits: 0, remaining: {at once: 1, budget: 99750}}

  - name: a place that is never freed lapses
    steps:
      - {descriptors: [user=alice], times: 3, allowed: 2, headers: {retry-after: 1}}
      - {wait: 2m}
      - {descriptors: [user=alice], times: 3, allowed: 2}
