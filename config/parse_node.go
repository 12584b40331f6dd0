package config

import (
	"net/netip"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

const maxLevels = 64

// readNodes reads siblings. path holds the keys of their ancestors.
func (s *scope) readNodes(items []yamlfile.Value, path []string) []*Node {
	if len(items) == 0 || !items[0].Spend(len(items)*siblingCost) {
		return nil
	}
	if len(path) == maxLevels {
		items[0].Faultf("descriptors are nested past the limit of %d levels", maxLevels)
		return nil
	}
	nodes := make([]*Node, 0, len(items))
	taken := make(map[selector]int, len(items))
	for i, item := range items {
		node := s.readNode(item, path)
		if node == nil {
			continue
		}
		for _, claim := range s.selectors(node) {
			if first, ok := taken[claim]; ok {
				item.Faultf("%s is also matched by the descriptor at %s; put several limits under one rate_limits",
					node.Selector(), items[first].Where())
			}
			taken[claim] = i
		}
		nodes = append(nodes, node)
	}
	warnOfHiddenNodes(nodes, items)
	return nodes
}

// A selector is something that only one of a set of siblings may match.
type selector struct {
	key, text string
	kind      byte // ~ for an expression, and / for a network
}

func (s *scope) selectors(n *Node) (claims []selector) {
	switch {
	case n.Key == "":
	case n.Regex != nil && n.Regex.Source != "":
		claims = append(claims, selector{n.Key, n.Regex.Source, '~'})
	case n.Networks != nil:
		for _, network := range n.Networks {
			claims = append(claims, selector{n.Key, network.String(), '/'})
		}
	case s.RatelimitSyntax && n.Value != "":
		claims = append(claims, selector{key: n.Key + "_" + n.Value})
	default:
		claims = append(claims, selector{key: n.Key, text: n.Value})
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

func (s *scope) readNode(v yamlfile.Value, path []string) *Node {
	fields, ok := nodeSection.read(v)
	if !ok {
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
		n.Key = "" // so that it is not also reported as a repeat of the bare key
	}
	s.readNodeLimits(n, fields, path)
	n.Children = s.readNodes(fields.Get("descriptors").List(), path)
	return n
}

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
	if n.ShareThreshold && n.Regex == nil && n.Networks == nil && !strings.Contains(n.Key+n.Value, "*") {
		fields.Get("share_threshold").Faultf("share_threshold needs a value with *, a value_regex or a value_cidr")
	}
}

func readRegex(v yamlfile.Value) *Regex {
	// Parsed alone first, so that a stray ) cannot close the anchoring group.
	var compiled *regexp.Regexp
	parsed, err := syntax.Parse(v.Text(), syntax.Perl)
	if err == nil && v.Spend((instructions(parsed)+16)*instructionCost) {
		compiled, err = regexp.Compile(`^(?:` + v.Text() + `)$`)
	}
	if err != nil {
		v.Faultf("value_regex: %v", err)
	}
	return &Regex{compiled, v.Text()}
}

func readNetworks(v yamlfile.Value) []netip.Prefix {
	networks, items := []netip.Prefix{}, v.OneOrMore()
	if len(items) == 0 {
		v.Faultf("value_cidr must list networks, such as [10.0.0.0/8]")
	}
	for _, item := range items {
		if network, ok := ParseNetwork(item.Text()); !ok {
			item.Faultf("%.60q is not a network; write it as 10.0.0.0/8 or 2001:db8::/32", item.Text())
		} else if !slices.Contains(networks, network) {
			networks = append(networks, network)
		}
	}
	return networks
}

// ParseNetwork reads a network, or an address as a network of one. IPv4 mapped
// into IPv6 is IPv4.
func ParseNetwork(text string) (netip.Prefix, bool) {
	if !strings.Contains(text, "/") {
		addr, err := netip.ParseAddr(text)
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()), err == nil
	}
	network, err := netip.ParsePrefix(text)
	const mappedBits = 96
	if network.Addr().Is4In6() && network.Bits() >= mappedBits {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappedBits)
	}
	return network.Masked(), err == nil
}

func (s *scope) readNodeLimits(n *Node, fields yamlfile.Fields, path []string) {
	items := fields.Get("rate_limits").List()
	if single := fields.Get("rate_limit"); single.Present() {
		forbid(fields, "cannot go with rate_limit; put every limit in the list", "rate_limits")
		items = []yamlfile.Value{single}
	}
	n.Limits = s.share(s.readLimits(items))
	for i, limit := range n.Limits {
		if !limit.RandomRounding && n.Cost > 0 && float64(limit.Capacity)*float64(n.Cost) < float64(limit.Burst) {
			items[i].Faultf("a hit would cost less than one of this limit's %d internal tokens; raise capacity or cost, or use rounding: random",
				limit.Capacity)
		}
	}

	v := fields.Get("plan")
	if plan, ok := planSection.read(v); ok {
		by := planSection.require(v, plan, "by")
		n.Plan = &PlanChoice{By: by.Text(), Default: plan.Get("default").Text()}
		n.Plan.HistoryHours, n.Plan.HistoryDays = readHistory(plan.Get("history"))
		lookUp(plan.Get("default"), "plan", s.Plans)
		if n.Plan.By != "" && !slices.Contains(path, n.Plan.By) {
			by.Warnf("%q is not a key of this descriptor, so the plan applies only when another descriptor of the call holds it", n.Plan.By)
		}
	}
	s.review.reviewNode(n, items, v)
	if len(items) == 0 && !v.Present() && !nodeSection.misspells(fields, "rate_limit") {
		forbid(fields, "applies to the limits of its own descriptor, and this one has none", "cost")
	}
}
