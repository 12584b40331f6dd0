package config

import (
	"net/netip"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// maxLevels bounds how deeply descriptors are nested. Envoy Gateway makes a level for each header
// that a rule matches. It equals descriptors.MaxDepth, so that a call can reach every rule.
const maxLevels = 1024

// readNodes reads siblings. path holds the keys of their ancestors.
func (s *scope) readNodes(items []yamlfile.Value, path []string) []*Node {
	if len(items) == 0 {
		return nil
	}
	if !items[0].Spend(len(items) * siblingCost) {
		return nil
	}
	if len(path) == maxLevels {
		items[0].Faultf("descriptors are nested past the limit of %d levels", maxLevels)
		return nil
	}

	nodes := make([]*Node, 0, len(items))
	claimedBy := make(map[claim]int, len(items)) // the index of an item
	for i, item := range items {
		node := s.readNode(item, path)
		if node == nil {
			continue
		}
		for _, c := range s.claimsOf(node) {
			if earlier, ok := claimedBy[c]; ok {
				item.Faultf("%s is also matched by the descriptor at %s; put several limits under one rate_limits",
					node.Selector(), items[earlier].Where())
			}
			claimedBy[c] = i
		}
		nodes = append(nodes, node)
	}
	warnOfHiddenNodes(nodes, items)
	return nodes
}

// A claim is something that only one of a set of siblings may match. An entry goes to one
// sibling, so the limits of a second would never apply.
type claim struct {
	key  string
	text string
	kind claimKind
}

// A claimKind keeps a value apart from an expression or a network that has the same text.
type claimKind uint8

const (
	valueClaim claimKind = iota
	regexClaim
	networkClaim
)

func (s *scope) claimsOf(n *Node) (claims []claim) {
	if n.Key == "" {
		// The node has a fault already.
		return nil
	}
	switch {
	case n.Regex != nil && n.Regex.Source != "":
		claims = append(claims, claim{key: n.Key, text: n.Regex.Source, kind: regexClaim})
	case n.Networks != nil:
		for _, network := range n.Networks {
			claims = append(claims, claim{key: n.Key, text: network.String(), kind: networkClaim})
		}
	case s.RatelimitSyntax && n.Value != "":
		// envoyproxy/ratelimit joins the two, so key a with value b repeats the bare key a_b.
		claims = append(claims, claim{key: n.Key + "_" + n.Value, kind: valueClaim})
	default:
		claims = append(claims, claim{key: n.Key, text: n.Value, kind: valueClaim})
	}
	return claims
}

// Selector returns what the node matches, as key, key=value, key~regex or
// key=network|network.
func (n *Node) Selector() string {
	switch {
	case n.Regex != nil:
		return n.Key + "~" + n.Regex.Source
	case n.Networks != nil:
		networks := make([]string, len(n.Networks))
		for i, network := range n.Networks {
			networks[i] = network.String()
		}
		return n.Key + "=" + strings.Join(networks, "|")
	case n.Value != "":
		return n.Key + "=" + n.Value
	}
	return n.Key
}

// readNode reads a descriptor with all that is below it. It returns nil if that is no map.
func (s *scope) readNode(v yamlfile.Value, path []string) *Node {
	fields, ok := nodeSection.read(v)
	if !ok {
		// A value of the wrong kind has been reported, but an empty item of a list has not.
		if !v.Present() {
			v.Faultf("a descriptor needs \"key\"")
		}
		return nil
	}
	n := &Node{
		Key:            nodeSection.require(v, fields, "key").Text(),
		Cost:           readAmount(fields.Get("cost"), One),
		Shadow:         fields.Get("shadow_mode").Bool(),
		Quota:          fields.Get("quota_mode").Bool(),
		ShareThreshold: fields.Get("share_threshold").Bool(),
		DetailedMetric: fields.Get("detailed_metric").Bool(),
		ValueToMetric:  fields.Get("value_to_metric").Bool(),
		Metadata:       fields.Get("metadata").Struct(),
	}
	path = append(path, n.Key)
	readSelector(n, fields)
	if nodeSection.misspells(fields, "value") {
		// The node would otherwise also be reported as a repeat of the bare key.
		n.Key = ""
	}
	s.readNodeLimits(n, fields, path)
	n.Children = s.readNodes(fields.Get("descriptors").List(), path)
	return n
}

// readSelector reads which values a node matches.
func readSelector(n *Node, fields yamlfile.Fields) {
	n.Value = fields.Get("value").Text()
	if n.Value != "" {
		forbid(fields, "cannot go with value", "value_regex", "value_cidr")
	}
	if v := fields.Get("value_regex"); v.Present() {
		forbid(fields, "cannot go with value_regex", "value_cidr")
		n.Regex = readRegex(v)
	}
	if v := fields.Get("value_cidr"); v.Present() {
		n.Networks = readNetworks(v)
	}
	if n.ShareThreshold && !hasPattern(n) {
		fields.Get("share_threshold").Faultf("share_threshold needs a value with *, a value_regex or a value_cidr")
	}
}

// hasPattern reports whether a node picks its entries by a *, an expression or networks.
func hasPattern(n *Node) bool {
	return n.Regex != nil || n.Networks != nil || strings.Contains(n.Key, "*") || strings.Contains(n.Value, "*")
}

// readRegex leaves the Regexp nil after a fault, or if there is no memory to compile it.
func readRegex(v yamlfile.Value) *Regex {
	re := &Regex{Source: v.Text()}
	// It is parsed alone first, so that a stray ) cannot close the anchoring group.
	parsed, err := syntax.Parse(re.Source, syntax.Perl)
	if err == nil {
		if !v.Spend(regexCost(parsed)) {
			return re
		}
		re.Regexp, err = regexp.Compile(`^(?:` + re.Source + `)$`)
	}
	if err != nil {
		v.Faultf("value_regex: %v", err)
	}
	return re
}

// readNetworks never returns nil, so that a node whose networks are all faulty is not taken
// for one that matches any value.
func readNetworks(v yamlfile.Value) []netip.Prefix {
	items := v.OneOrMore()
	if len(items) == 0 {
		v.Faultf("value_cidr must list networks, such as [10.0.0.0/8]")
	}
	networks := []netip.Prefix{}
	for _, item := range items {
		network, ok := ParseNetwork(item.Text())
		if !ok {
			item.Faultf("%.60q is not a network; write it as 10.0.0.0/8 or 2001:db8::/32", item.Text())
			continue
		}
		if !slices.Contains(networks, network) {
			networks = append(networks, network)
		}
	}
	return networks
}

// ParseNetwork reads a network, or an address as a network of one. IPv4 mapped
// into IPv6 is IPv4. Bits past the prefix are cleared, so 10.1.2.3/8 is 10.0.0.0/8.
func ParseNetwork(text string) (netip.Prefix, bool) {
	// A mapped address is these bits of ::ffff:, and then the IPv4 address.
	const mappedBits = 96
	if !strings.Contains(text, "/") {
		addr, err := netip.ParseAddr(text)
		addr = addr.Unmap()
		return netip.PrefixFrom(addr, addr.BitLen()), err == nil
	}
	network, err := netip.ParsePrefix(text)
	if network.Addr().Is4In6() && network.Bits() >= mappedBits {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappedBits)
	}
	return network.Masked(), err == nil
}

// readNodeLimits reads a node's own limits and its choice of plan. path ends in its key.
func (s *scope) readNodeLimits(n *Node, fields yamlfile.Fields, path []string) {
	items := fields.Get("rate_limits").List()
	if single := fields.Get("rate_limit"); single.Present() {
		forbid(fields, "cannot go with rate_limit; put every limit in the list", "rate_limits")
		items = []yamlfile.Value{single}
	}
	n.Limits = s.shareLimits(s.readLimits(items))
	for i, limit := range n.Limits {
		if roundsToNothing(n.Cost, limit) {
			items[i].Faultf("a hit would cost less than one of this limit's %d internal tokens; "+
				"raise capacity or cost, or use rounding: random",
				limit.Capacity)
		}
	}

	plan := fields.Get("plan")
	n.Plan = s.readPlanChoice(plan, path)
	n.Reports = lookUp(fields.Get("reports"), "meter", s.Meters)
	s.review.reviewNode(n, items, plan)
	s.review.reviewReports(n, items, fields.Get("reports"))

	// A cost does not pass down to the node's children, which is what its author may expect.
	hasLimits := len(items) > 0 || plan.Present()
	if !hasLimits && !nodeSection.misspells(fields, "rate_limit") {
		forbid(fields, "applies to the limits of its own descriptor, and this one has none", "cost", "reports")
	}
}

// roundsToNothing reports whether a hit that is meant to cost something is worth less than
// one internal token, and is rounded down. A full bucket is Burst units, and Capacity tokens.
func roundsToNothing(cost Amount, l *Limit) bool {
	if l.RandomRounding || cost <= 0 {
		return false
	}
	// The product can overflow an int64.
	return float64(l.Capacity)*float64(cost) < float64(l.Burst)
}

// readPlanChoice returns nil if the node applies no plan.
func (s *scope) readPlanChoice(v yamlfile.Value, path []string) *PlanChoice {
	fields, ok := planSection.read(v)
	if !ok {
		return nil
	}
	by := planSection.require(v, fields, "by")
	choice := &PlanChoice{
		By:      by.Text(),
		From:    fields.Get("from").Text(),
		Default: fields.Get("default").Text(),
	}
	choice.HistoryHours, choice.HistoryDays = readHistory(fields.Get("history"))
	// The choice keeps only the name. This is to report a plan that is not defined.
	lookUp(fields.Get("default"), "plan", s.Plans)
	if choice.By != "" && !slices.Contains(path, choice.By) {
		by.Warnf("%q is not a key of this descriptor, so the plan applies only when another descriptor of the call holds it",
			choice.By)
	}
	return choice
}
