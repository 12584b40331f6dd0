# tollgate test --rules rules.yaml rules_test.yaml
tests:
  - name: an estimate is charged, and then corrected
    steps:
      - {id: chat, descriptors: [user=alice, path=/chat], remaining: 800}
      - {done: chat, used: {tokens: 50}, remaining: 950}
      - {descriptors: [user=alice, path=/chat, max_tokens=900], remaining: 50}

  - name: a failed request spends nothing
    steps:
      - {id: chats, descriptors: [user=alice, path=/chat], times: 6, allowed: 5}
      - {done: chats, used: {tokens: 0}, remaining: 1000}

  - name: an overdraft stops everything but the list of models
    steps:
      - {id: chat, descriptors: [user=alice, path=/chat], allowed: true}
      - {done: chat, used: {tokens: 1300}}
      - {descriptors: [user=alice, path=/chat], allowed: false, limit: budget}
      - {descriptors: [user=alice, path=/models], allowed: true}
      - {wait: 31m}
      - {descriptors: [user=alice, path=/chat], times: 2, allowed: 1}
