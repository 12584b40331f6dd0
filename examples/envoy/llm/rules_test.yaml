# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: the token's tier chooses the plan
    steps:
      - {descriptors: [user=alice, tier=pro], times: 12, allowed: 10, limit: at once}
      - {descriptors: [user=bob, tier=free], times: 12, allowed: 2}

  - name: no tier, or an unknown one, is free
    steps:
      - {descriptors: [user=carol], times: 3, allowed: 2}
      - {descriptors: [user=dave, tier=gold], times: 3, allowed: 2}
