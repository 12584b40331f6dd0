# 1,000 model tokens an hour for each user. A call is charged an estimate, and
# settled once the model has said what it used.
domain: llm
meters:
  tokens:
    default: 200
    weights:
      # This route uses no tokens, so it works even when the budget is overdrawn.
      - {match: {path: /models}, weight: skip}
      - {match: {max_tokens: "*"}, expr: "int(entries.max_tokens)"}
descriptors:
  - key: user
    rate_limit: {name: budget, unit: hour, requests_per_unit: 1000, meter: tokens}
