package ruletest

import (
	"cmp"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// records is a step that replaces or deletes consumers and groups.
type records struct {
	where   string
	entries []policy.Entry
}

func (s records) play(p *player) []Failure {
	for _, entry := range s.entries {
		if err := p.service.Write(entry); err != nil {
			return failf(s.where, "%v", err)
		}
	}
	return nil
}

func hasRecords(fields yamlfile.Fields) bool {
	return fields.Get("consumers").Present() || fields.Get("groups").Present()
}

func (r *testReader) readRecords(v yamlfile.Value, fields yamlfile.Fields) records {
	s, domain := records{where: v.Where()}, r.readDomain(v, fields)
	if domain == nil {
		return s
	}
	for _, kind := range []policy.Kind{policy.Group, policy.Consumer} {
		for _, field := range readNamed(fields.Get(kind.String() + "s")) {
			entry := policy.Entry{Key: policy.Key{Kind: kind, Domain: domain.Name, ID: field.Value.Name()}}
			if err := entry.Validate(); err != nil {
				field.Key.Faultf("%v", err)
			}
			switch {
			case !field.Value.Present():
			case kind == policy.Group:
				entry.Record, r.groups[entry.Key] = readGroup(field.Value, domain), true
			default:
				entry.Record = r.readConsumer(field.Value, domain)
			}
			s.entries = append(s.entries, entry)
		}
	}
	return s
}

func readGroup(v yamlfile.Value, domain *config.Domain) *policy.Record {
	fields := readMap(v, "a group", "plan", "overrides")
	if !fields.Get("plan").Present() {
		v.Faultf("a group needs \"plan\"")
	}
	record := &policy.Record{Plan: readKnown(fields.Get("plan"), "plan", domain.Plans)}
	record.Overrides, record.Special = readOverrides(fields.Get("overrides"), domain)
	return record
}

func (r *testReader) readConsumer(v yamlfile.Value, domain *config.Domain) *policy.Record {
	fields := readMap(v, "a consumer", "plan", "group", "overrides")
	record := &policy.Record{Plan: readKnown(fields.Get("plan"), "plan", domain.Plans), Group: fields.Get("group").Text()}
	if record.Group != "" && !r.groups[policy.Key{Kind: policy.Group, Domain: domain.Name, ID: record.Group}] {
		fields.Get("group").Faultf("unknown group %.60q; define it under \"groups\"", record.Group)
	}
	record.Overrides, record.Special = readOverrides(fields.Get("overrides"), domain)
	return record
}

// readOverrides takes each limit's as an imported list gives them.
func readOverrides(v yamlfile.Value, domain *config.Domain) (plain map[string]config.Amount, special override.List) {
	limits := map[string]bool{}
	for _, plan := range domain.Plans {
		for _, limit := range plan {
			limits[limit.Name] = true
		}
	}
	var all override.List
	for _, field := range readNamed(v) {
		name, text := readKnown(field.Key, "limit", limits), field.Value.Text()
		if digits := strings.ReplaceAll(text, "_", ""); strings.Trim(digits, "0123456789.") == "" {
			text = digits // a number as rule files may write it
		}
		given, err := override.Parse(name, text)
		for i := 0; err == nil && limits[name] && i < len(given); i++ {
			err = given[i].Check(domain)
		}
		if err = cmp.Or(err, given.Validate()); err != nil {
			field.Value.Faultf("%s: %v", name, err)
		} else if len(given) == 0 {
			field.Key.Faultf("%s has no value", name)
		}
		all = append(all, given...)
	}
	return all.Split()
}
