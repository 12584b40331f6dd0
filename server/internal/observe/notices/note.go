package notices

import (
	"encoding/binary"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	noteVersion = 1
	// maxSubjectText bounds each text of a subject.
	maxSubjectText = 256
)

// A note goes with a charge in its receipt. It tells whichever replica gets the settlement what
// the charge does not: the limit's thresholds, and whose usage it is. It is a version, some
// varints and then the subject. Writing and reading one allocates nothing.
type note struct {
	shares  shares
	settles bool
	// flight is the call's estimate. Its id is 0 unless the replicas have been told of it.
	flight flight
	// issuer is the replica whose pace counts the estimate instead, or 0.
	issuer  uint64
	subject []byte
}

func bit(isSet bool) uint64 {
	if isSet {
		return 1
	}
	return 0
}

// append writes all but the subject.
func (n *note) append(b []byte) []byte {
	numbers := [...]uint64{
		noteVersion, bit(n.settles), n.issuer,
		n.flight.id, uint64(n.flight.from), uint64(n.flight.until), uint64(n.flight.estimate),
	}
	for _, number := range numbers {
		b = binary.AppendUvarint(b, number)
	}
	for _, share := range n.shares {
		b = binary.AppendUvarint(b, uint64(share))
	}
	return b
}

// readNote reports false for a note that is damaged, or from a later release.
func readNote(data []byte) (n note, ok bool) {
	in := bounded.NewReader(data)
	number := func() int64 {
		value := in.Uvarint()
		if value > uint64(4*config.MaxAmount) {
			in.Fail()
		}
		return int64(value)
	}
	if number() != noteVersion {
		return n, false
	}
	n.settles = number() != 0
	n.issuer = in.Uvarint()
	n.flight.id = in.Uvarint()
	n.flight.from = number()
	n.flight.until = number()
	n.flight.estimate = config.Amount(number())
	for i := range n.shares {
		n.shares[i] = config.Amount(number())
	}
	n.subject = in.Rest()
	return n, in.OK()
}

// A subject is whose usage a bucket holds, and under which limit.
type subject struct {
	domain, rule, limit, period, meter string
	consumer, group, plan              string
	holder                             descriptors.Holder
	// entries are the descriptor's own. others are those of the call that also choose the bucket.
	entries, others []descriptors.Entry
	// leadsBack is set if a call with those entries would come to the same limit.
	leadsBack bool
}

// appendSubject writes what readSubject reads.
func appendSubject(b []byte, d *decision.Decision, c *decision.Check) []byte {
	item := &d.Items[c.Item]
	descriptor := &d.Call.Descriptors[c.Item]
	leadsBack := descriptor.Override == nil
	add := func(texts ...string) {
		for _, text := range texts {
			if len(text) > maxSubjectText {
				leadsBack = false
			}
			b = bounded.AppendText(b, text[:min(len(text), maxSubjectText)])
		}
	}

	var meter, plan string
	if c.Limit.Meter != nil {
		meter = c.Limit.Meter.Name
	}
	hasPlans := item.Rule != nil && item.Rule.Plan != nil
	if c.Holder == descriptors.Group {
		plan = item.Consumer.GroupPlan
	} else if hasPlans {
		plan = item.Consumer.AppliedPlan
	}
	// The period is left to the reader, since its name would take an allocation.
	b = binary.AppendUvarint(b, uint64(c.Limit.Unit))
	b = binary.AppendUvarint(b, uint64(c.Limit.Multiplier))
	add(d.DomainName(), d.RuleName(c.Item), c.Limit.Label, meter)
	add(item.Consumer.ID, item.Consumer.Group, plan, string(c.Holder))

	b = binary.AppendUvarint(b, uint64(len(descriptor.Entries)))
	for _, entry := range descriptor.Entries {
		add(entry.Key, entry.Value)
	}
	addOther := func(key string) {
		hasKey := func(entry descriptors.Entry) bool { return entry.Key == key }
		if slices.ContainsFunc(descriptor.Entries, hasKey) {
			return
		}
		for i := range d.Call.Descriptors {
			entries := d.Call.Descriptors[i].Entries
			if found := slices.IndexFunc(entries, hasKey); found >= 0 {
				b = append(b, 1)
				add(key, entries[found].Value)
				return
			}
		}
	}
	for _, key := range c.Limit.Per {
		addOther(key)
	}
	if hasPlans {
		for _, key := range [...]string{item.Rule.Plan.By, item.Rule.Plan.From} {
			if key != "" && !slices.Contains(c.Limit.Per, key) {
				addOther(key)
			}
		}
	}
	// A 1 comes before each of the others, and a 0 after the last.
	return append(b, 0, byte(bit(leadsBack)))
}

// readSubject returns texts that share the memory of data.
func readSubject(data string) (s subject, ok bool) {
	in := bounded.NewReader(data)
	unit := in.Uvarint()
	multiplier := in.Uvarint()
	if unit == 0 || unit > uint64(config.Week) {
		return s, false
	}
	limit := config.Limit{Unit: config.Unit(unit), Multiplier: uint32(multiplier)}
	s.period = limit.PeriodName()
	for _, text := range []*string{&s.domain, &s.rule, &s.limit, &s.meter, &s.consumer, &s.group, &s.plan} {
		*text = in.Text()
	}
	s.holder = descriptors.Holder(in.Text())
	for range min(in.Uvarint(), descriptors.MaxDepth) {
		s.entries = append(s.entries, descriptors.Entry{Key: in.Text(), Value: in.Text()})
	}
	for in.Uvarint() == 1 {
		s.others = append(s.others, descriptors.Entry{Key: in.Text(), Value: in.Text()})
	}
	s.leadsBack = in.Uvarint() == 1
	return s, in.OK()
}

func (s *subject) source() source { return source{domain: s.domain, rule: s.rule, kind: thresholdType} }

// shownEntries returns all the entries, as other notices show them.
func (s *subject) shownEntries() map[string]string {
	shown := map[string]string{}
	for _, entry := range slices.Concat(s.entries, s.others) {
		shown[usertext.Printable(entry.Key)] = usertext.Printable(entry.Value)
	}
	return shown
}

// call returns one that comes to the subject's limit by its first descriptor, and charges nothing.
func (s *subject) call() descriptors.Call {
	call := descriptors.Call{Domain: s.domain}
	call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: s.entries, HasHits: true})
	for _, other := range s.others {
		// The first entry keeps the descriptor from meeting a rule of its own.
		entries := []descriptors.Entry{{Key: "tollgate.beside"}, other}
		call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: entries, HasHits: true})
	}
	return call
}
