package envoygen

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
)

// addCall adds the rate limit filter of a domain, and the filters that read its entries.
func (b *builder) addCall(c *call, writesHeaders bool) {
	actions := b.readEntries(c)
	settings := Typed("envoy.extensions.filters.http.ratelimit.v3.RateLimit",
		Set("domain", Text(c.domain.Name)),
		b.timeout(c),
		b.failureMode(),
	)
	if writesHeaders {
		settings = append(settings, Set("enable_x_ratelimit_headers", Text("DRAFT_VERSION_03")))
	}
	settings = append(settings,
		Set("rate_limit_service", b.serviceReference()),
		Set("rate_limits", slices.Concat(askingDescriptors(c, actions), b.closingDescriptors(c, actions))),
	)

	// Envoy finds a route's settings for a filter by its name. Under the usual name, those meant
	// for another rate limit filter would replace these descriptors.
	filter := Filter{Name: "tollgate.limit." + c.domain.Name, Config: settings, Stage: Limit}
	filter.Comment = fmt.Sprintf("Asks Tollgate about the domain %s.", c.domain.Name)
	if c.readStage == ReadEarly {
		filter.Stage = LimitEarly
		filter.Comment += " It comes before authentication, so that wrong keys count."
	}
	if len(c.leftOut) > 0 {
		filter.Comment += fmt.Sprintf(" It sends nothing to the rule %s, which reports to buckets that the receipt settles.", c.leftOut[0])
	}
	b.addFilter(filter)
}

func (b *builder) timeout(c *call) Field {
	wait := c.longestWait()
	field := Set("timeout", Duration(wait+b.Options.ServiceTimeout))
	if wait > 0 {
		return field.Why(fmt.Sprintf("Limits that delay may hold the answer for %s.", wait))
	}
	return field
}

func (b *builder) failureMode() Field {
	if b.Options.FailOpen {
		return Set("failure_mode_deny", Bool(false)).Why("With no answer, a request passes, unlimited and unbilled.")
	}
	return Set("failure_mode_deny", Bool(true)).Why("With no answer, a request gets 500 and does not pass unlimited.")
}

func (b *builder) serviceReference() Map {
	cluster := Map{Set("cluster_name", Text(b.Options.Cluster))}
	if b.Options.Authority != "" {
		cluster = append(cluster, Set("authority", Text(b.Options.Authority)))
	}
	retry := Set("retry_policy", retryPolicy()).Why("A call that reached no replica is sent to another, so that no receipt is lost.")
	return Map{Set("transport_api_version", Text("V3")), Set("grpc_service", Map{Set("envoy_grpc", cluster), retry})}
}

// retryPolicy repeats only the calls that certainly were not decided, since a second decision
// would charge the request again.
func retryPolicy() Map {
	const retries = 2
	otherHosts := Map{
		Set("name", Text("envoy.retry_host_predicates.previous_hosts")),
		Set("typed_config", Typed("envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate")),
	}
	// Envoy also takes the longest interval for the timeout of each try, which must cut no delay short.
	backOff := Map{Set("base_interval", Duration(time.Millisecond)), Set("max_interval", Duration(24*time.Hour))}
	return Map{
		Set("retry_on", Text("connect-failure,refused-stream")),
		Set("num_retries", Int(retries)),
		Set("retry_back_off", backOff),
		Set("retry_host_predicate", List{otherHosts}),
	}
}

// entryActions holds the action that sends each key.
type entryActions map[string]Value

func (a entryActions) of(keys ...string) (list List) {
	for _, key := range keys {
		list = append(list, a[key])
	}
	return list
}

// askingDescriptors returns the items of rate_limits that are sent before the request.
func askingDescriptors(c *call, actions entryActions) (list List) {
	for _, d := range c.descriptors {
		item := Map{Set("actions", actions.of(d.keys...))}
		note := "For the rules at " + strings.Join(d.keys, ", ") + "."
		if meter := d.reports(); meter != nil {
			item = append(item, Set("hits_addend", Map{Set("number", Int(0))}))
			note += fmt.Sprintf(" It only asks whether any of %s is left.", meter.Name)
		}
		list = append(list, Noted{note, item})
	}
	for _, key := range c.looseKeys() {
		note := fmt.Sprintf("This meets no limit. It brings %s to the plan, meter or limit that reads it.", key)
		list = append(list, Noted{note, Map{Set("actions", actions.of(key))}})
	}
	return list
}

// closingDescriptors returns the items of rate_limits that are sent when the stream is done.
func (b *builder) closingDescriptors(c *call, actions entryActions) (list List) {
	if c.returnsReceipt() {
		note := "When the request is over, however it ends, the receipt goes back."
		if c.holdsPlaces() {
			note += " That frees its places."
		}
		list = append(list, Noted{note, whenDone(List{c.receiptAction()})})
	}
	list = append(list, b.settlingDescriptors(c)...)

	for _, d := range c.descriptors {
		if meter := d.reports(); meter != nil {
			list = append(list, b.reportingDescriptors(c, d, meter, actions)...)
		}
	}
	return list
}

// reportingDescriptors charge a meter's true amount to a rule with reports.
func (b *builder) reportingDescriptors(c *call, d *descriptor, meter *config.Meter, actions entryActions) List {
	amount := b.reportedHits(c, meter)
	if amount == nil {
		b.faultf("domain %q: the rule %s reports the meter %q, and nothing says where Envoy finds its amount. "+
			"Add a line such as this to the meter:\n\nsettle: {header: x-used}\n", c.domain.Name, d.rules[0], meter.Name)
		return nil
	}
	hits := Set("hits_addend", amount)
	list := List{Noted{fmt.Sprintf("After the response, this charges what it used of %s.", meter.Name), whenDone(actions.of(d.keys...), hits)}}

	// The charge is a call of its own, so it must bring every entry that chose the probe's buckets.
	for _, key := range c.soughtKeys() {
		if !slices.Contains(d.keys, key) {
			carrier := List{fixedAction("tollgate.context", "entry"), actions[key]}
			list = append(list, Noted{fmt.Sprintf("This matches no rule, and brings %s to that charge.", key), whenDone(carrier, hits)})
		}
	}
	return list
}
