package bounded

import "strings"

// A Tenant is whom a share is for: one rule of one domain.
type Tenant struct{ Domain, Rule string }

// TenantOfBucket reads a tenant from a bucket's key, for a table that knows no rules. The
// key's first name stands for the rule, and all plans of a domain count as one. Keys whose tag
// was long enough to be hashed all have one tenant.
func TenantOfBucket(key string) Tenant {
	domain, rest, hasDomain := strings.Cut(key, "|")
	if !hasDomain {
		return Tenant{}
	}
	// These signs start a consumer's or a group's id, which a caller may choose.
	if strings.HasPrefix(rest, "+") || strings.HasPrefix(rest, "*") {
		return Tenant{Domain: domain, Rule: "+"}
	}
	if end := strings.IndexAny(rest, "|=~}"); end >= 0 {
		rest = rest[:end]
	}
	return Tenant{Domain: domain, Rule: rest}
}

// Shares keeps one tenant's flood from taking a whole table, without evicting anything.
//
// Until the table reaches its bound, anyone may add to it. Past that there is a reserve as large
// again, for tenants that have less than their share. A share is what is left of the reserve,
// divided evenly among the domains that hold anything, and then among a domain's rules. So a
// tenant that is alone stops at the bound, a second gets a third as much, and the table never
// reaches more than twice the bound.
//
// Shares only counts. Its user keeps the table, and guards both with one lock.
type Shares struct {
	bound    int
	total    int
	byDomain map[string]map[string]int // how many each rule holds, if any
}

// NewShares returns the shares of an empty table.
func NewShares(bound int) *Shares {
	return &Shares{bound: bound, byDomain: map[string]map[string]int{}}
}

// IsFull reports whether the table has reached its bound, so that only the reserve is left.
func (s *Shares) IsFull() bool { return s.total >= s.bound }

// HasRoom reports whether a tenant may add one more.
func (s *Shares) HasRoom(h Tenant) bool { return !s.IsFull() || s.claim(h) < s.left() }

// HoldsLittle reports whether a tenant has less than half of its share, and so is not why the
// table is full.
func (s *Shares) HoldsLittle(h Tenant) bool { return 2*s.claim(h) < s.left() }

func (s *Shares) left() int { return 2*s.bound - s.total }

// claim is the room that it would take to give everyone as much as this tenant has.
func (s *Shares) claim(h Tenant) int {
	rules := s.byDomain[h.Domain]
	return rules[h.Rule] * len(rules) * len(s.byDomain)
}

// Add counts one more for a tenant, whether or not it has room.
func (s *Shares) Add(h Tenant) {
	if s.byDomain[h.Domain] == nil {
		s.byDomain[h.Domain] = map[string]int{}
	}
	s.byDomain[h.Domain][h.Rule]++
	s.total++
}

// Remove undoes an Add.
func (s *Shares) Remove(h Tenant) {
	s.total--
	rules := s.byDomain[h.Domain]
	rules[h.Rule]--
	if rules[h.Rule] == 0 {
		delete(rules, h.Rule)
	}
	if len(rules) == 0 {
		delete(s.byDomain, h.Domain)
	}
}
