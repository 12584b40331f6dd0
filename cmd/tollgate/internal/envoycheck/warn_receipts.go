package envoycheck

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// The entries of a descriptor that brings a receipt back.
const (
	receiptKey      = "tollgate.receipt"
	shortReceiptKey = "tollgate.settle"
	meterKey        = "meter"
	amountKey       = "amount"
)

func (d *descriptor) isReceipt() bool { return d.find(receiptKey) != nil || d.isShortReceipt() }

func (d *descriptor) isShortReceipt() bool {
	return len(d.entries) == 1 && d.entries[0].key == shortReceiptKey
}

// takesPlace reports whether a descriptor is neither a probe nor a refund.
func (d *descriptor) takesPlace(isPlain bool) bool {
	hits := d.GetHitsAddend()
	isProbe := hits.GetNumber() != nil && hits.GetNumber().GetValue() == 0
	return isPlain || (!isProbe && !hits.GetIsNegativeHits())
}

// warnOfReceipts finds receipts that are sent back wrongly, and those that are not sent back.
// One that is sent back wrongly gets the warning, and what it was meant for gets no second one.
func (c *checker) warnOfReceipts() {
	for _, d := range c.domains {
		calls := distinct(d.calls)
		for _, made := range calls {
			for _, sent := range made.descriptors {
				if sent.isReceipt() {
					c.warnOfReceiptSource(made, sent)
					c.warnOfReceiptMeter(made, sent)
				}
			}
			c.warnOfLatePlaces(made)
		}
		if c.seesAllCallsTo(d) {
			c.warnOfHeldPlaces(d, calls)
			c.warnOfUnsettledMeters(d, calls)
		}
	}
}

// siblings returns the calls that the same request makes to the same domain, this one included.
func (made *call) siblings() []*call {
	return slices.DeleteFunc(slices.Clone(*made.request), func(other *call) bool { return other.domain != made.domain })
}

// receipts returns the descriptors in which a request brings receipts back to the call's domain.
func (made *call) receipts() []*descriptor {
	var found []*descriptor
	for _, sibling := range made.siblings() {
		for _, sent := range sibling.descriptors {
			if sent.isReceipt() {
				found = append(found, sent)
			}
		}
	}
	return found
}

func (c *checker) warnOfReceiptSource(made *call, sent *descriptor) {
	if !sent.GetApplyOnStreamDone() {
		c.warnings.add(sent.at, "this is sent before the request is served, so no receipt comes back afterwards; "+
			"add apply_on_stream_done: true")
	}
	source := sent.find(receiptKey)
	if source == nil {
		source = &sent.entries[0]
	}
	if source.metadata == nil {
		return
	}

	namespace := source.metadata.GetKey()
	var namespaces []string
	for _, sibling := range made.siblings() {
		namespaces = append(namespaces, sibling.filter.namespace())
	}
	if !slices.Contains(namespaces, namespace) {
		// Any other namespace may be one to which a script has copied the receipt.
		isMistake := namespace == usualName || slices.Contains(made.filter.names, namespace) ||
			usertext.Closest(namespace, namespaces) != ""
		if isMistake {
			c.warnings.add(source.at, "no receipt is in the metadata %q, so none comes back; write key: %s",
				namespace, made.filter.namespace())
		}
		return
	}

	path := source.path()
	wanted := "receipt_" + made.domainName
	switch {
	case !sent.isShortReceipt() && !slices.Equal(path, []string{wanted}):
		c.warnings.add(source.at, "the receipt of the domain %q is not at %q, so it never comes back; write path: [{key: %q}]",
			made.domainName, strings.Join(path, "."), wanted)
	case sent.isShortReceipt() && made.domain.Meters[sent.meterName()] == nil:
		c.warnings.add(source.at, "no short receipt is at %q, so none comes back; write path: [{key: receipts}, {key: METER}], "+
			"with one of the meters at %s", strings.Join(path, "."), c.places.firstOf(made.domain, "meters"))
	}
}

func (e *entry) path() []string {
	var keys []string
	for _, segment := range e.metadata.GetPath() {
		keys = append(keys, segment.GetKey())
	}
	return keys
}

// meterName returns the meter that a receipt settles, or "" if the config does not say.
func (d *descriptor) meterName() string {
	if named := d.find(meterKey); named != nil {
		return named.value
	}
	if d.isShortReceipt() {
		if path := d.entries[0].path(); len(path) == 2 && path[0] == "receipts" {
			return path[1]
		}
	}
	return ""
}

func (c *checker) warnOfReceiptMeter(made *call, sent *descriptor) {
	named := sent.find(meterKey)
	hasAmount := sent.GetHitsAddend() != nil || sent.find(amountKey) != nil
	meters := slices.Sorted(maps.Keys(made.domain.Meters))
	switch {
	case sent.isOpaque:
	case named == nil && !sent.isShortReceipt():
		if hasAmount {
			c.warnings.add(sent.at, "this receipt has an amount but names no meter, so it settles nothing; "+
				"add the action generic_key: {descriptor_key: meter, descriptor_value: METER}")
		}
	case named != nil && named.value != "" && !slices.Contains(meters, named.value):
		c.warnings.add(named.at, "the domain %q at %s has no meter %q, so the service refuses this receipt; %s",
			made.domainName, c.places.ofDomain(made.domain), named.value, meterHint(named.value, meters))
	case !hasAmount && !c.envoy.setsHitsInState && !chargesWithoutAmount(made.domain.Meters[sent.meterName()]):
		c.warnings.add(sent.at, "this receipt comes back with no amount, so its meter is not settled; "+
			"add a hits_addend or an entry %q", amountKey)
	}
}

func meterHint(name string, meters []string) string {
	if len(meters) == 0 {
		return "add the meter to the rules"
	}
	return usertext.Hint(name, meters)
}

// chargesWithoutAmount reports whether the rules say what a receipt with no amount is charged.
func chargesWithoutAmount(meter *config.Meter) bool {
	return meter != nil && meter.Settle != nil && meter.Settle.Otherwise != nil
}

// placeTaken returns a rule in which a descriptor takes a place, or nil.
func (made *call) placeTaken(sent *descriptor) *rule {
	if !sent.takesPlace(made.isPlain) {
		return nil
	}
	isConcurrent := func(l *config.Limit) bool { return l.Algorithm == backend.Concurrent && !l.Unlimited }
	for _, r := range made.domain.match(sent) {
		if slices.ContainsFunc(made.domain.limitsOf(r), isConcurrent) {
			return r
		}
	}
	return nil
}

// warnOfLatePlaces finds a charge after the response that the service takes for a new request.
func (c *checker) warnOfLatePlaces(made *call) {
	if slices.ContainsFunc(made.descriptors, (*descriptor).isReceipt) {
		return
	}
	for _, sent := range made.descriptors {
		if !sent.GetApplyOnStreamDone() {
			continue
		}
		if r := made.placeTaken(sent); r != nil {
			c.warnings.add(sent.at, "this is sent when the stream is done, and takes a place of the rule %q at %s "+
				"that nothing frees; send the receipt beside it", r.String(), c.places.ofRule(made.domain, r))
		}
	}
}

func (c *checker) warnOfHeldPlaces(d *domain, calls []*call) {
	for _, made := range calls {
		whole := slices.DeleteFunc(made.receipts(), (*descriptor).isShortReceipt)
		if slices.ContainsFunc(whole, isAlwaysSent) {
			continue
		}
		for _, sent := range made.descriptors {
			r := made.placeTaken(sent)
			if r == nil || sent.GetApplyOnStreamDone() {
				continue
			}
			takes := fmt.Sprintf("this takes a place of the rule %q at %s", r.String(), c.places.ofRule(d, r))
			comesBack := slices.ContainsFunc(whole, func(receipt *descriptor) bool { return !c.cannotReadHits(receipt) })
			if comesBack {
				c.notes.add(sent.at, "%s, which is freed only if the response has an amount; also %s", takes, sendReceipt(made, ""))
				continue
			}
			c.warnings.add(sent.at, "%s, and its receipt never comes back, so the place is held for its whole lease; %s",
				takes, c.receiptFix(made, ""))
		}
	}
}

// isAlwaysSent reports whether a receipt comes back whatever the response holds.
func isAlwaysSent(receipt *descriptor) bool {
	format := receipt.GetHitsAddend().GetFormat()
	mayLackHits := strings.HasPrefix(format, "%RESP(") || strings.HasPrefix(format, "%DYNAMIC_METADATA(")
	mayLackHits = mayLackHits || responseHeaders.MatchString(format)
	amount := receipt.find(amountKey)
	mayLackAmount := amount != nil && amount.metadata != nil && !amount.isOptional && !amount.hasDefault
	return !mayLackHits && !mayLackAmount
}

// warnOfUnsettledMeters finds the meters that the rules expect to be settled, and that are not.
// Any other meter may well be meant to keep its weights.
func (c *checker) warnOfUnsettledMeters(d *domain, calls []*call) {
	for _, made := range calls {
		for _, sent := range made.descriptors {
			for _, meter := range made.metersCharged(sent) {
				// Where a meter can leave calls out, or learns from some, not every route need settle it.
				mustSettle := []*call{made}
				if meter.Settle == nil || canSkip(meter) {
					mustSettle = calls
				}
				if slices.ContainsFunc(mustSettle, func(other *call) bool { return other.settles(meter) }) {
					continue
				}
				c.warnings.add(sent.at, "this is charged an estimate on the meter %q at %s, and no receipt comes back "+
					"with the true amount; %s", meter.Name, c.places.ofMeter(d, meter.Name), c.receiptFix(made, meter.Name))
			}
		}
	}
}

// metersCharged returns the meters that wait for a true amount once a descriptor has been sent.
func (made *call) metersCharged(sent *descriptor) []*config.Meter {
	if sent.GetApplyOnStreamDone() {
		return nil
	}
	counted := map[*config.Meter]bool{}
	for _, r := range made.domain.match(sent) {
		if r.Reports != nil {
			continue // It is given amounts, and returns no receipt.
		}
		for _, limit := range made.domain.limitsOf(r) {
			addWithParts(counted, limit.Meter)
		}
		if r.Plan != nil && r.Plan.HistoryHours+r.Plan.HistoryDays > 0 {
			for _, meter := range made.domain.Meters {
				addWithParts(counted, meter)
			}
		}
	}
	isSettledOtherwise := func(meter *config.Meter) bool {
		expectsAmount := meter.Settle != nil || meter.LearnBy != nil
		return !expectsAmount || meter.Prices != nil || made.reports(meter)
	}
	return slices.DeleteFunc(slices.Collect(maps.Keys(counted)), isSettledOtherwise)
}

// addWithParts adds a meter, which may be nil, and those from which it is priced.
func addWithParts(set map[*config.Meter]bool, meter *config.Meter) {
	if meter == nil || set[meter] {
		return
	}
	set[meter] = true
	for _, price := range meter.Prices {
		for _, of := range price.Of {
			set[of.Meter] = true
		}
	}
}

// reports says whether the call gives a meter's amount to a rule with reports, in place of a receipt.
func (made *call) reports(meter *config.Meter) bool {
	return slices.ContainsFunc(made.domain.matchAll([]*call{made}), func(r *rule) bool { return r.Reports == meter })
}

func canSkip(meter *config.Meter) bool {
	return meter.Skip || slices.ContainsFunc(meter.Weights, func(w config.Weight) bool { return w.Skip })
}

// settles reports whether a receipt of the request is meant for a meter. So is one that names no
// meter of the rules: its name comes from the request, or has a warning of its own.
func (made *call) settles(meter *config.Meter) bool {
	return slices.ContainsFunc(made.receipts(), func(receipt *descriptor) bool {
		isBare := !receipt.isShortReceipt() && receipt.find(meterKey) == nil
		if isBare {
			return receipt.GetHitsAddend() != nil || receipt.find(amountKey) != nil
		}
		named := made.domain.Meters[receipt.meterName()]
		return named == nil || named == meter
	})
}

// receiptFix says how to bring back the receipt for a meter, or for places if that is "".
func (c *checker) receiptFix(made *call, meter string) string {
	wouldDo := func(d *descriptor) bool { return d.isReceipt() && (meter == "" || d.meterName() == meter) }
	if why := c.whyUnsent(wouldDo); why != "" {
		return why
	}
	return sendReceipt(made, meter)
}

func sendReceipt(made *call, meter string) string {
	actions := fmt.Sprintf("{metadata: {descriptor_key: %s, metadata_key: {key: %s, path: [{key: %q}]}}}",
		receiptKey, made.filter.namespace(), "receipt_"+made.domainName)
	amount := ""
	if meter != "" {
		actions += fmt.Sprintf(", {generic_key: {descriptor_key: meter, descriptor_value: %q}}", meter)
		amount = ", hits_addend: {format: AMOUNT}"
	}
	return fmt.Sprintf("add beside it {apply_on_stream_done: true, actions: [%s]%s}", actions, amount)
}
