package admin

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
)

type explained struct {
	Allowed     bool                  `json:"allowed"`
	Descriptors []explainedDescriptor `json:"descriptors"`
}

type explainedDescriptor struct {
	descriptors.Explanation
	Buckets []adminapi.Bucket `json:"buckets"`
}

// withCall makes an endpoint of a route whose body is a call.
func (a *api) withCall(serve func(http.ResponseWriter, *http.Request, *decision.Decision) error) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		message, turn, err := a.Gate.ReadJSON(w, r)
		defer turn.End()
		if err != nil {
			return err
		}
		d := &decision.Decision{Message: message}
		if err := a.Decider.Match(d); err != nil {
			return err
		}
		return serve(w, r, d)
	}
}

func (a *api) explain(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	if err := a.Decider.Inspect(r.Context(), d, nil); err != nil {
		return err
	}
	return respond(w, explained{Allowed: !d.Over || a.Decider.Answers.Shadow, Descriptors: describe(d)})
}

func (a *api) usage(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	return a.callUsage(w, r, d, false)
}

func (a *api) reset(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	return a.callUsage(w, r, d, true)
}

func (a *api) callUsage(w http.ResponseWriter, r *http.Request, d *decision.Decision, reset bool) error {
	usage, err := a.inspect(r, d, reset)
	if err != nil {
		return err
	}
	return respond(w, usage)
}

type consumerUsage struct {
	adminapi.Usage
	Plan string `json:"plan"`
	// Recent is by the minute, on this replica.
	Recent activity.Traffic `json:"recent"`
}

func (a *api) consumerUsage(w http.ResponseWriter, r *http.Request) error {
	index, err := a.rules()
	if err != nil {
		return err
	}
	var entries []descriptors.Entry
	for _, entry := range r.URL.Query()["entry"] {
		key, value, ok := strings.Cut(entry, "=")
		if !ok && entry != "" {
			return invalid("entry must be key=value")
		}
		entries = append(entries, descriptors.Entry{Key: key, Value: value})
	}
	d, domain, id := new(decision.Decision), r.PathValue("domain"), r.PathValue("id")
	if usesPlans, err := d.MatchConsumer(index, &d.Call, domain, id, entries); err != nil {
		return err
	} else if !usesPlans {
		return refuse(http.StatusNotFound, "no rule of the domain %q uses plans", domain)
	}
	usage, err := a.inspect(r, d, r.Method == http.MethodDelete)
	if err != nil {
		return err
	}
	return respond(w, consumerUsage{usage, d.PlanOf(&d.Items[0]), a.Reporter.Recent.Consumer(domain, id)})
}

// inspect reads a call's buckets, or those of the query's name. To reset, it first
// fills those that the query's name and holder choose: by default, all.
func (a *api) inspect(r *http.Request, d *decision.Decision, reset bool) (adminapi.Usage, error) {
	name, holder := r.URL.Query().Get("name"), r.URL.Query().Get("holder")
	isChosen := func(label string, h descriptors.Holder) bool {
		return reset && (name == "" || name == label) && (holder == "" || holder == cmp.Or(string(h), "rule"))
	}
	d.KeepSkipped = true
	err := a.Decider.Inspect(r.Context(), d, isChosen)
	usage := adminapi.Usage{Buckets: []adminapi.Bucket{}}
	if err != nil {
		return usage, err
	}
	filled := slices.DeleteFunc(slices.Clone(d.Lines), func(line descriptors.Line) bool { return line.Mirror || !isChosen(line.Limit.Label, line.Holder) })
	for _, line := range filled {
		a.logChange(r, "bucket reset", "domain", d.DomainName(), "rule", d.RuleName(line.Item), "limit", line.Limit.Label,
			"consumer", d.Items[line.Item].Consumer.ID, "holder", line.Holder)
	}
	for _, descriptor := range describe(d) {
		usage.Buckets, usage.Notes = append(usage.Buckets, descriptor.Buckets...), append(usage.Notes, descriptor.Notes...)
	}
	for i, bucket := range usage.Buckets {
		usage.Buckets[i].WasReset = isChosen(bucket.Name, bucket.Holder)
	}
	if !reset && name != "" {
		usage.Buckets = slices.DeleteFunc(usage.Buckets, func(bucket adminapi.Bucket) bool { return bucket.Name != name })
	}
	if reset && len(filled) == 0 {
		return usage, refuse(http.StatusNotFound, "%s", strings.Join(append([]string{"there is no such bucket to reset"}, usage.Notes...), "; "))
	}
	return usage, nil
}

func describe(d *decision.Decision) []explainedDescriptor {
	var described []explainedDescriptor
	for i, explanation := range d.Explain() {
		buckets := []adminapi.Bucket{}
		for j, sum := range explanation.Limits {
			if strings.HasSuffix(sum.Bucket, override.BucketSuffix) {
				continue
			}
			c := &d.Verdicts[i].Checks[j]
			result := c.Result
			bucket := adminapi.Bucket{
				Descriptor: explanation.Descriptor, Sum: sum, Exceeded: result.Denied, Remaining: c.Remaining(),
				ResetSeconds: decision.Seconds(result.Reset), WaitSeconds: decision.Seconds(result.Wait),
			}
			bucket.HolderID = map[descriptors.Holder]string{descriptors.Member: explanation.Consumer, descriptors.Group: explanation.Group}[sum.Holder]
			bucket.Refusal = descriptors.Refusal(c.Reason())
			// An overdrawn bucket has used more than it holds.
			bucket.Used = max(sum.Burst-bucket.Remaining, c.Limit.Units(result.Used))
			buckets = append(buckets, bucket)
		}
		for _, line := range d.Items[i].Consumer.Lifted {
			explanation.Notes = append(explanation.Notes, fmt.Sprintf("%s is unlimited, by an override of the %s", line.Limit.Label, line.Holder))
		}
		described = append(described, explainedDescriptor{explanation, buckets})
	}
	return described
}
