package ruletest

import (
	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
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
	fields := readMap(v, "a group", "plan")
	if len(fields) == 0 {
		v.Faultf("a group needs \"plan\"")
	}
	return &policy.Record{Plan: readKnown(fields.Get("plan"), "plan", domain.Plans)}
}

func (r *testReader) readConsumer(v yamlfile.Value, domain *config.Domain) *policy.Record {
	fields := readMap(v, "a consumer", "plan", "group", "overrides")
	record := &policy.Record{Plan: readKnown(fields.Get("plan"), "plan", domain.Plans), Group: fields.Get("group").Text()}
	if record.Group != "" && !r.groups[policy.Key{Kind: policy.Group, Domain: domain.Name, ID: record.Group}] {
		fields.Get("group").Faultf("unknown group %.60q; define it under \"groups\"", record.Group)
	}
	if overrides := readNamed(fields.Get("overrides")); overrides != nil {
		record.Overrides = readOverrides(overrides, domain)
	}
	return record
}

// readOverrides takes a limit of any plan, as the admin API does.
func readOverrides(fields yamlfile.Fields, domain *config.Domain) map[string]config.Amount {
	isLog := map[string]bool{}
	for _, plan := range domain.Plans {
		for _, limit := range plan {
			if !limit.Unlimited {
				isLog[limit.Name] = isLog[limit.Name] || limit.Algorithm == backend.SlidingLog
			}
		}
	}
	overrides := map[string]config.Amount{}
	for _, field := range fields {
		name := readKnown(field.Key, "limit", isLog)
		if !field.Value.Present() {
			field.Key.Faultf("%s has no value", name)
		} else if overrides[name] = readAmount(field.Value); isLog[name] && overrides[name] > backend.MaxLogEntries*config.One {
			field.Value.Faultf("%q is a sliding_log, so its limit is at most %d", name, backend.MaxLogEntries)
		}
	}
	return overrides
}
