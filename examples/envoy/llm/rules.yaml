# A paid API for a language model. The caller's JWT says who they are, and which plan they have.
domain: llm
entries:
  user: {jwt_claim: sub}
  tier: {jwt_claim: tier}
meters:
  # A request is charged 500 tokens, and settled once the model has said what it used. One that
  # is cut short before that costs 800, so that hiding its usage does not pay.
  tokens: {default: 500, settle: {body: usage.total_tokens, otherwise: 800}}
plans:
  free:
    - {name: at once, max_concurrent: 2, lease: 15m}
    - {name: budget, unit: day, calendar: UTC, requests_per_unit: 2000, meter: tokens}
  pro:
    - {name: at once, max_concurrent: 10, lease: 15m}
    - {name: budget, unit: day, calendar: UTC, requests_per_unit: 100000, meter: tokens}
descriptors:
  - key: user
    plan: {by: user, from: tier, default: free, history: true}
