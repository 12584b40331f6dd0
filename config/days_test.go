package config

import (
	"testing"
	"time"
)

func TestABanCanLastForDays(t *testing.T) {
	const text = `domain: d
descriptors:
  - key: k
    rate_limit: {unit: day, requests_per_unit: 1, on_exceeded: {ban: {after: 2, within: 1d, for: 1d12h, factor: 2, max: 30d}}}`
	rules, err := Parse([]File{{Data: []byte(text)}}, RuleOptions{})
	if err != nil {
		t.Fatal(err)
	}
	ban := rules.Domains[0].Nodes[0].Limits[0].OnExceeded.Ban
	if ban.Within != 24*time.Hour || ban.For != 36*time.Hour || ban.Max != 720*time.Hour {
		t.Errorf("got %+v", ban)
	}
}
