# 1,000 model tokens an hour for each user. A call is charged an estimate, and
# settled once the model has said what it used.
domain: llm
entries:
  user: {header: x-user}
  path: {expr: request.url_path}
  max_tokens: {header: x-max-tokens}
meters:
  tokens:
    default: 200
    settle: {header: x-tokens-used}
    weights:
      # This route uses no tokens, so it works even when the budget is overdrawn.
      - {match: {path: /models}, weight: skip}
      - {match: {max_tokens: "*"}, expr: "int(entries.max_tokens)"}
descriptors:
  - key: user
    rate_limit: {name: budget, unit: hour, requests_per_unit: 1000, meter: tokens}
