# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: a guesser is banned, and then for longer
    steps:
      - {descriptors: [masked_remote_address=192.0.2.1/32], times: 8, allowed: 5, reason: ban, headers: {retry-after: 600}}
      - {wait: 9m}
      - {descriptors: [masked_remote_address=192.0.2.1/32], allowed: false}
      - {wait: 1m}
      - {descriptors: [masked_remote_address=192.0.2.1/32], times: 8, allowed: 5, headers: {retry-after: 1200}}

  - name: attempts that are given back do not count
    steps:
      - {descriptors: [masked_remote_address=192.0.2.1/32], times: 5, allowed: 5}
      - {descriptors: [masked_remote_address=192.0.2.1/32], hits: 5, refund: true, remaining: 5}
