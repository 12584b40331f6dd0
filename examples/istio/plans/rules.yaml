# Plans by a JWT's claim, with a cap on requests in flight and a budget of tokens.
domain: api
entries:
  user: {jwt_claim: sub}
  tier: {jwt_claim: tier}
meters:
  tokens: {default: 50, settle: {header: x-used}}
plans:
  free:
    - {name: in-flight, max_concurrent: 1}
    - {name: tokens, unit: day, requests_per_unit: 1000, meter: tokens}
  pro:
    - {name: in-flight, max_concurrent: 20}
    - {name: tokens, unit: day, requests_per_unit: 1000000, meter: tokens}
descriptors:
  - key: user
    plan: {by: user, from: tier, default: free}
