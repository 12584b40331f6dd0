package decision

import (
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/config"
)

func (decider *Decider) addMetadata(d *Decision) {
	// Envoy may route by a flag or class, so those are sent whatever the settings.
	if d.Culprit != nil && (decider.Answers.DecisionMetadata || d.Culprit.marksCalls()) {
		d.addCulprit(decider.Answers.Shadow)
	}
	if !d.Response.Denied && !d.Settles {
		decider.addReceipts(d)
	}
	if decider.Answers.DecisionMetadata || decider.Answers.RequestMetadata {
		d.addRuleMetadata()
	}
	if decider.Answers.RequestMetadata {
		d.addRequest()
		d.addPassedBackends()
	}
}

// marksCalls reports whether the limit's action is to let calls pass with a flag or a class.
func (c *Check) marksCalls() bool {
	action := c.Limit.OnExceeded.Action
	return action == config.Degrade || action == config.Flag
}

// note adds a text to the answer's metadata. Unlike setMetadata, it allocates nothing.
func (d *Decision) note(key, value string) {
	d.Response.Notes = append(d.Response.Notes, config.Header{Name: key, Value: value})
}

func (d *Decision) setMetadata(key string, value *structpb.Value) {
	if d.Response.Metadata == nil {
		d.Response.Metadata = &structpb.Struct{Fields: map[string]*structpb.Value{}}
	}
	d.Response.Metadata.Fields[key] = value
}

// addCulprit says which limit was exceeded, and what came of it.
func (d *Decision) addCulprit(shadow bool) {
	c := d.Culprit
	action := c.Outcome()
	switch {
	case shadow:
		action = "shadow"
	case d.Over:
		// That goes for a call whose delay ran out, too.
		action = config.Deny.String()
	case action == config.Degrade.String():
		d.note("class", c.Limit.OnExceeded.Class)
	}
	d.note("action", action)
	d.note("rule", d.RuleName(c.Item))
	d.note("limit", c.Limit.Label)
	if reason := c.Reason(); reason != "" {
		d.note("reason", reason)
	}
}

// addRuleMetadata merges the metadata of the rules that passed, outside any spent quota group.
func (d *Decision) addRuleMetadata() {
	var merged *structpb.Struct
	for i := range d.Items {
		item := &d.Items[i]
		if item.End == 0 || item.Rule == nil || item.Rule.Metadata == nil {
			continue
		}
		// A descriptor that brings its own limit did not pass the rule's.
		if d.Response.Statuses[i].Over || d.Call.Descriptors[i].Override != nil {
			continue
		}
		if d.isInSpentGroup(i) {
			continue
		}
		if merged == nil {
			merged = &structpb.Struct{Fields: map[string]*structpb.Value{}}
			d.setMetadata("metadata", structpb.NewStructValue(merged))
		}
		merge(merged, item.Rule.Metadata)
	}
}

// merge adds copies of what from has and into lacks.
func merge(into, from *structpb.Struct) {
	for key, value := range from.GetFields() {
		existing, taken := into.Fields[key]
		if !taken {
			if into.Fields == nil {
				into.Fields = map[string]*structpb.Value{}
			}
			into.Fields[key] = proto.CloneOf(value)
		} else if nested := existing.GetStructValue(); nested != nil {
			merge(nested, value.GetStructValue())
		}
	}
}
