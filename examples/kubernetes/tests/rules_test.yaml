# tollgate test --rules ../rules.yaml rules_test.yaml
tests:
  - name: each address has a burst of 50, then 10 a second
    steps:
      - {descriptors: [remote_address=192.0.2.1], times: 60, allowed: 50}
      - {descriptors: [remote_address=192.0.2.2], allowed: true}
      - {wait: 1s}
      - {descriptors: [remote_address=192.0.2.1], times: 60, allowed: 10}
