package envoygen

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// responseHeadersNamespace is the dynamic metadata to which response headers are copied, since
// a descriptor cannot see them.
const responseHeadersNamespace = "tollgate.headers"

// celFailed is true of an error, whether the upstream answered with it or Envoy did.
const celFailed = "has(response.code) && response.code >= 400"

// settlingDescriptors returns the items of rate_limits that settle a call's meters. The bare
// receipt is not among them.
func (b *builder) settlingDescriptors(c *call) (descriptors List) {
	for _, meter := range c.meters {
		if !saysWhereAmountIs(meter) {
			continue
		}
		actions := List{c.receiptAction(), fixedAction("meter", meter.Name)}
		actions = append(actions, b.amountActions(meter)...)
		why := fmt.Sprintf("Settles %s at its true amount. An error spends nothing.", meter.Name)
		descriptors = append(descriptors, Noted{why, whenDone(actions)})
	}
	return descriptors
}

func saysWhereAmountIs(meter *config.Meter) bool {
	return meter.Settle != nil && len(meter.Settle.Origins) > 0
}

// amountActions send a meter's amount as text, since hits_addend would cut off a fraction and
// drop what is over 10^9.
func (b *builder) amountActions(meter *config.Meter) List {
	switch origin := meter.Settle.Origins[0]; origin.Kind {
	case "body":
		// A stream that is cut short has no amount, but costs at least what it had stated by then.
		amount := b.bodyAmount(pathsOf(meter))
		floor := metadataKey{bodyFloorsNamespace, amount.path}
		return List{metadataAction("amount", amount, "-"), metadataAction("at_least", floor, "0")}
	case "header":
		header := b.responseHeader(origin.Text)
		return List{exprAction("amount", fmt.Sprintf("%s && !(%s) ? '0' : %s", celFailed, header.celPresent(), header.celValue()))}
	}
	// Envoy writes only six digits of a double. So the whole part and the fraction are two
	// entries, which the service adds up.
	number := b.computedAmount(meter)
	return List{
		exprAction("amount", fmt.Sprintf("%s ? 0 : int(%s)", celFailed, number)),
		exprAction("amount", fmt.Sprintf("%s ? 0.0 : %s - double(int(%[2]s))", celFailed, number)),
	}
}

// reportedHits returns the hits_addend that charges a meter's true amount to a rule with reports,
// when the stream is done. It is nil if the rules do not say where the amount is.
func (b *builder) reportedHits(_ *call, meter *config.Meter) Map {
	if !saysWhereAmountIs(meter) {
		return nil
	}
	b.warnf("a rule that reports %s is charged in hits, so each amount is rounded up to a whole number, and to at most 1,000,000,000; "+
		"a rule without reports is settled exactly", meter.Name)

	if meter.Skip && meter.Settle.Otherwise == nil {
		b.faultf("a rule reports %s, whose default is skip, so nothing says what a response with no amount costs. "+
			"Add otherwise to its settle, as in settle: {..., otherwise: 1000}", meter.Name)
	}
	unstated := fmt.Sprintf("(%s ? 0 : %s)", celFailed, celHits("double("+unstatedAmount(meter).String()+")"))

	var hits string
	switch origin := meter.Settle.Origins[0]; origin.Kind {
	case "body":
		hits = celHitsOr(b.bodyAmount(pathsOf(meter)), unstated)
	case "header":
		hits = celHitsOr(b.responseHeader(origin.Text), unstated)
	case "metadata":
		hits = celFailed + " ? 0 : " + celHitsOr(namedMetadata(origin.Text), unstated)
	default:
		hits = celFailed + " ? 0 : " + celHits(b.computedAmount(meter))
	}
	if strings.ContainsAny(hits, "%\n") {
		b.faultf("a rule reports %s, so the meter's settle.expr must be one line with no %% in it", meter.Name)
	}
	return Map{Set("format", Text("%CEL("+hits+")%"))}
}

// unstatedAmount returns what to report for a response with no amount. Such a call has no estimate
// to keep, so it would otherwise be free.
func unstatedAmount(meter *config.Meter) config.Amount {
	if meter.Settle != nil && meter.Settle.Otherwise != nil {
		return *meter.Settle.Otherwise
	}
	return meter.Default
}

// celHits rounds a double up, to no more than hits_addend allows.
func celHits(number string) string {
	return fmt.Sprintf("(%s > 1e9 ? 1000000000 : int(%[1]s + 0.999999))", number)
}

func celHitsOr(from metadataKey, otherwise string) string {
	return fmt.Sprintf("(%s ? %s : %s)", from.celPresent(), celHits("double("+from.celValue()+")"), otherwise)
}

func pathsOf(meter *config.Meter) (paths []string) {
	for _, origin := range meter.Settle.Origins {
		paths = append(paths, origin.Text)
	}
	return paths
}

// computedAmount returns CEL for the double that a meter's metadata or expr gives.
func (b *builder) computedAmount(meter *config.Meter) string {
	origin := meter.Settle.Origins[0]
	if origin.Kind == "metadata" {
		return "double(" + namedMetadata(origin.Text).celValue() + ")"
	}
	if strings.Contains(origin.Text, "response.trailers") {
		b.faultf("the meter %s cannot be settled from response.trailers, which Envoy hides from descriptors", meter.Name)
	}
	if strings.Contains(origin.Text, "request.headers") {
		b.warnf("the meter %s is settled from request.headers, which a client can set as it likes", meter.Name)
	}
	expression := b.withCopiedHeaders(meter, strings.TrimSpace(origin.Text))
	if strings.Contains(expression, "//") {
		expression += "\n" // A comment must not swallow the bracket.
	}
	return "double(" + expression + ")"
}

// headerInExpression finds response.headers, with the name in 'NAME' in it or in it['NAME'].
var headerInExpression = regexp.MustCompile(`(?:['"]([\w:-]+)['"]\s+in\s+)?\bresponse\.headers\b(?:\[\s*['"]([\w:-]+)['"]\s*\])?`)

// withCopiedHeaders has an expression read copies of the response headers that it names.
func (b *builder) withCopiedHeaders(meter *config.Meter, expression string) string {
	copies := metadataKey{namespace: responseHeadersNamespace}.celValue()
	return headerInExpression.ReplaceAllStringFunc(expression, func(use string) string {
		names := headerInExpression.FindStringSubmatch(use)[1:]
		name := max(names[0], names[1])
		if name == "" || name != strings.ToLower(name) {
			b.faultf("the meter %s must name each response header in lower case, as in response.headers['x-cost']", meter.Name)
		}
		b.responseHeader(name)
		// Every response has a status, so there is always a map of copies to look in.
		b.responseHeader(":status")
		return strings.Replace(use, "response.headers", copies, 1)
	})
}

// responseHeader has a header copied to metadata, and returns where it will be.
func (b *builder) responseHeader(name string) metadataKey {
	name = strings.ToLower(name)
	b.bodies.headers = appendNew(b.bodies.headers, name)
	return metadataKey{responseHeadersNamespace, []string{name}}
}

func (b *builder) addHeaderFilter() {
	var rules List
	for _, name := range b.bodies.headers {
		copyTo := Map{Set("metadata_namespace", Text(responseHeadersNamespace)), Set("key", Text(name))}
		rules = append(rules, Map{Set("header", Text(name)), Set("on_header_present", copyTo)})
	}
	if rules == nil {
		return
	}
	b.addFilter(Filter{
		Name:    "tollgate.response_headers",
		Comment: "A descriptor cannot see response headers, so those that hold amounts are copied.",
		Stage:   Measure,
		Config:  Typed("envoy.extensions.filters.http.header_to_metadata.v3.Config", Set("response_rules", rules)),
	})
}

// namedMetadata reads NAMESPACE:KEY, where further keys may follow.
func namedMetadata(text string) metadataKey {
	steps := strings.Split(text, ":")
	return metadataKey{steps[0], steps[1:]}
}

// celValue returns CEL for the value, which fails if there is none.
func (k metadataKey) celValue() string {
	value := "metadata.filter_metadata[" + celText(k.namespace) + "]"
	for _, step := range k.path {
		value += "[" + celText(step) + "]"
	}
	return value
}

// celPresent returns CEL for whether there is a value.
func (k metadataKey) celPresent() string {
	present := celText(k.namespace) + " in metadata.filter_metadata"
	for i, step := range k.path {
		present += " && " + celText(step) + " in " + metadataKey{k.namespace, k.path[:i]}.celValue()
	}
	return present
}
