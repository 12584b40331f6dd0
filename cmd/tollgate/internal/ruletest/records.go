package ruletest

import (
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// A recordStep replaces or deletes consumers and groups.
type recordStep struct {
	where   string
	entries []policy.Entry
}

func (s recordStep) play(p *player) []Failure {
	for _, entry := range s.entries {
		if err := p.replica.Write(entry); err != nil {
			return failf(s.where, "%v", err)
		}
	}
	return nil
}

func hasRecords(fields yamlfile.Fields) bool {
	return fields.Get("consumers").Present() || fields.Get("groups").Present()
}

func (r *testReader) readRecordStep(v yamlfile.Value, fields yamlfile.Fields) recordStep {
	s := recordStep{where: v.Where()}
	domain := r.readDomain(v, fields)
	if domain == nil {
		return s
	}
	// Groups come first, so that a consumer can join one that the same step defines.
	for _, field := range readNamed(fields.Get("groups")) {
		s.entries = append(s.entries, r.readEntry(policy.Group, field, domain))
	}
	for _, field := range readNamed(fields.Get("consumers")) {
		s.entries = append(s.entries, r.readEntry(policy.Consumer, field, domain))
	}
	return s
}

// readEntry reads one consumer or group. An id with no value gives an entry with no record,
// which deletes it.
func (r *testReader) readEntry(kind policy.Kind, field yamlfile.Field, domain *config.Domain) policy.Entry {
	key := policy.Key{Kind: kind, Domain: domain.Name, ID: field.Value.Name()}
	entry := policy.Entry{Key: key}
	if err := entry.Validate(); err != nil {
		field.Key.Faultf("%v", err)
	}
	if !field.Value.Present() {
		return entry
	}
	if kind == policy.Group {
		entry.Record = readGroup(field.Value, domain)
		r.groups[key] = true
	} else {
		entry.Record = r.readConsumer(field.Value, domain)
	}
	return entry
}

func readGroup(v yamlfile.Value, domain *config.Domain) *policy.Record {
	fields := readMap(v, "a group", "plan", "cycle_day", "overrides")
	if !fields.Get("plan").Present() {
		v.Faultf("a group needs \"plan\"")
	}
	record := &policy.Record{
		Plan:     readKnown(fields.Get("plan"), "plan", domain.Plans),
		CycleDay: readCycleDay(fields),
	}
	record.Overrides, record.Special = readOverrides(fields.Get("overrides"), domain)
	return record
}

func (r *testReader) readConsumer(v yamlfile.Value, domain *config.Domain) *policy.Record {
	fields := readMap(v, "a consumer", "plan", "group", "cycle_day", "overrides")
	record := &policy.Record{
		Plan:     readKnown(fields.Get("plan"), "plan", domain.Plans),
		Group:    fields.Get("group").Text(),
		CycleDay: readCycleDay(fields),
	}
	groupKey := policy.Key{Kind: policy.Group, Domain: domain.Name, ID: record.Group}
	if record.Group != "" && !r.groups[groupKey] {
		fields.Get("group").Faultf("unknown group %.60q; define it under \"groups\"", record.Group)
	}
	record.Overrides, record.Special = readOverrides(fields.Get("overrides"), domain)
	return record
}

// readCycleDay returns 0 for a record that has none.
func readCycleDay(fields yamlfile.Fields) int {
	return int(readWhole(fields.Get("cycle_day"), 0, 1, policy.MaxCycleDay))
}

// readOverrides reads a map from limits to their overrides, which are written as in a cell of
// an imported list. It returns them in the two parts that a record keeps.
func readOverrides(v yamlfile.Value, domain *config.Domain) (plain map[string]config.Amount, special override.List) {
	// A limit of any plan will do, since overrides outlast a change of plan.
	limits := map[string]bool{}
	for _, plan := range domain.Plans {
		for _, limit := range plan {
			limits[limit.Name] = true
		}
	}

	var all override.List
	for _, field := range readNamed(v) {
		name := readKnown(field.Key, "limit", limits)
		given, err := override.Parse(name, withoutDigitSeparators(field.Value.Text()))
		// An unknown limit is a fault already, which the check would only repeat.
		if err == nil && limits[name] {
			err = checkOverrides(given, domain)
		}
		if err == nil {
			err = given.Validate()
		}

		if err != nil {
			field.Value.Faultf("%s: %v", name, err)
		} else if len(given) == 0 {
			field.Key.Faultf("%s has no value", name)
		}
		all = append(all, given...)
	}
	return all.Split()
}

// checkOverrides returns the first reason why any override cannot apply in a domain.
func checkOverrides(overrides override.List, domain *config.Domain) error {
	for _, o := range overrides {
		if err := o.Check(domain); err != nil {
			return err
		}
	}
	return nil
}

// withoutDigitSeparators turns 1_000, as rule files may write it, into 1000. It leaves alone
// any text that is more than a number, where an underscore may be part of a key.
func withoutDigitSeparators(text string) string {
	digits := strings.ReplaceAll(text, "_", "")
	if strings.Trim(digits, "0123456789.") == "" {
		return digits
	}
	return text
}
