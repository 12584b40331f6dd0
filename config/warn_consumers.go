package config

import (
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// A consumer's record and buckets are named by its domain and its id, and not by the entry that
// held the id. So two rules that take their consumers from different entries share one set of ids.

// maxConsumerKeys bounds the keys that are held against one another.
const maxConsumerKeys = 100

// A consumerKey is an entry that some of a domain's rules take their consumers from.
type consumerKey struct {
	name string
	// prefix is what all of its ids are known to start with, which is mostly nothing.
	prefix string
	// at is the "plan" of the first such rule.
	at yamlfile.Value
}

// noteConsumerKey takes a node that applies plans.
func (r *review) noteConsumerKey(n *Node, plan yamlfile.Value) {
	// A report needs a descriptor of its own, so it names the same consumers by another key on purpose.
	if n.Reports != nil {
		return
	}
	prefix := ""
	if n.Key == n.Plan.By {
		prefix, _, _ = strings.Cut(n.Value, "*")
	}
	for i := range r.consumerKeys {
		known := &r.consumerKeys[i]
		if known.name == n.Plan.By {
			known.prefix = commonPrefix(known.prefix, prefix)
			return
		}
	}
	// A plan without "by" has a fault already.
	if n.Plan.By != "" && len(r.consumerKeys) < maxConsumerKeys {
		r.consumerKeys = append(r.consumerKeys, consumerKey{name: n.Plan.By, prefix: prefix, at: plan})
	}
}

func commonPrefix(a, b string) string {
	for !strings.HasPrefix(b, a) {
		a = a[:len(a)-1]
	}
	return a
}

// reviewConsumerKeys warns of each key that can hold the same id as an earlier one.
func (r *review) reviewConsumerKeys() {
	for i, key := range r.consumerKeys {
		for _, earlier := range r.consumerKeys[:i] {
			mayShareIDs := strings.HasPrefix(key.prefix, earlier.prefix) || strings.HasPrefix(earlier.prefix, key.prefix)
			if !mayShareIDs {
				continue
			}
			key.at.Warnf("plans go by %.60q here and by %.60q at %s, and the same id under both is one consumer, with one plan and one quota; "+
				"use two domains, or give each rule a value such as \"org-*\" that keeps their ids apart",
				key.name, earlier.name, earlier.at.Where())
			break
		}
	}
}
