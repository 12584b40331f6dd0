# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: an upgrade keeps the day's usage
    steps:
      - {descriptors: [developer=alice], times: 101, allowed: 100, limit: daily}
      - consumers: {alice: {plan: pro}}
      - {descriptors: [developer=alice], allowed: true, remaining: {daily: 9899}}

  - name: a day's quota comes back at midnight, and no sooner
    steps:
      - {descriptors: [developer=alice], times: 101, allowed: 100}
      - {wait: 23h}
      - {descriptors: [developer=alice], allowed: false, headers: {retry-after: 3600}}
      - {wait: 1h}
      - {descriptors: [developer=alice], times: 101, allowed: 100}

  - name: a spent budget stops only what costs money
    steps:
      - {descriptors: [developer=alice, operation=/route], times: 3, allowed: 2, limit: spend}
      - {descriptors: [developer=alice, operation=/geocode], remaining: {spend: 0.495}}
      - {descriptors: [developer=alice, operation=/status], allowed: true}

  - name: one end user cannot take it all
    steps:
      - {descriptors: [developer=alice, end_user=1], times: 11, allowed: 10, limit: fair}
      - {descriptors: [developer=alice, end_user=2], allowed: true}

  - name: a group's members draw on its plan together
    groups: {acme: {plan: free}}
    consumers:
      alice: {plan: pro, group: acme, overrides: {daily: 60}}
      bob: {plan: pro, group: acme}
    steps:
      - {descriptors: [developer=alice], times: 70, allowed: 60, remaining: {daily: 0, group daily: 40}}
      - {descriptors: [developer=bob], times: 70, allowed: 40}
