package admin

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// No store keeps buckets in order of use, so each consumer's are read. These bounds keep
// that from crowding out calls. A ranking that meets one says that it is not complete.
const (
	maxRanked       = 20_000
	rankedAtOnce    = 16
	rankingPatience = 10 * time.Second
)

// topConsumers lists those that are throttled, and then those nearest to a limit.
func (a *api) topConsumers(w http.ResponseWriter, r *http.Request) error {
	size, err := pageSize(r)
	if err != nil {
		return err
	}
	index, err := a.rules()
	if err != nil {
		return err
	}
	domain := r.PathValue("domain")
	if index.PlanChoice(domain) == nil {
		return refuseWithoutPlans(domain)
	}
	select {
	case a.rankingTurn <- struct{}{}:
		defer func() { <-a.rankingTurn }()
	case <-r.Context().Done():
		return r.Context().Err()
	}
	top, err := a.rank(r, index, size)
	if err != nil {
		return err
	}
	return respond(w, top)
}

func refuseWithoutPlans(domain string) error {
	return refuse(http.StatusNotFound, "no rule of the domain %q uses plans", domain)
}

// rank measures the candidates a step at a time, and keeps only the leaders between steps.
func (a *api) rank(r *http.Request, index *descriptors.Index, size int) (adminapi.Top, error) {
	deadline := time.Now().Add(rankingPatience)
	ids, seen, err := a.candidates(r.Context(), r.PathValue("domain"))
	if err != nil {
		return adminapi.Top{}, err
	}
	top := adminapi.Top{Items: []adminapi.RankedConsumer{}, Complete: len(ids) <= maxRanked}
	for step := range slices.Chunk(first(ids, maxRanked), maxPageSize) {
		if time.Now().After(deadline) {
			top.Complete = false
			break
		}
		measured, err := a.measureAll(r, index, step, seen)
		if err != nil {
			return adminapi.Top{}, err
		}
		top.Checked += len(step)
		top.Items = append(top.Items, measured...)
		slices.SortFunc(top.Items, byUrgency)
		top.Items = first(top.Items, size)
	}
	return top, nil
}

func byUrgency(x, y adminapi.RankedConsumer) int {
	if x.Throttled != y.Throttled {
		if x.Throttled {
			return -1
		}
		return 1
	}
	return cmp.Or(cmp.Compare(y.Denials, x.Denials), cmp.Compare(y.Share, x.Share), cmp.Compare(x.ID, y.ID))
}

// A sighting is what the replicas know of a consumer's recent calls.
type sighting struct {
	denials int64
	plan    string // "" if it is not known
}

// candidates returns whom to rank, the likeliest first: those that any replica has lately
// denied, those that this one has seen, and the registered.
func (a *api) candidates(ctx context.Context, domain string) (ids []string, seen map[string]sighting, err error) {
	// seen has a key for each id, and so is also the set of those listed.
	seen = map[string]sighting{}
	add := func(id string) {
		if _, listed := seen[id]; !listed {
			ids = append(ids, id)
			seen[id] = sighting{plan: a.Reporter.Recent.LastPlan(domain, id)}
		}
	}
	for _, bucket := range a.Reporter.Gather(ctx).Throttled(maxRanked) {
		if bucket.Domain == domain && bucket.Consumer != "" {
			add(bucket.Consumer)
			known := seen[bucket.Consumer]
			seen[bucket.Consumer] = sighting{denials: known.denials + bucket.Denials, plan: cmp.Or(known.plan, bucket.Plan)}
		}
	}
	for id := range a.Reporter.Recent.Consumers(domain) {
		add(id)
	}
	// The scan goes one past the bound, which tells the caller that some are left out.
	err = a.scan(ctx, policy.Key{Kind: policy.Consumer, Domain: domain}, "", maxPageSize, func(entry policy.Entry) bool {
		add(entry.ID)
		return len(ids) <= maxRanked
	})
	return ids, seen, err
}

// measureAll leaves out the consumers that have used nothing, and been denied nothing.
func (a *api) measureAll(
	r *http.Request, index *descriptors.Index, ids []string, seen map[string]sighting,
) ([]adminapi.RankedConsumer, error) {
	entries := make([]policy.Entry, len(ids))
	for i, id := range ids {
		entries[i].Key = policy.Key{Kind: policy.Consumer, Domain: r.PathValue("domain"), ID: id}
	}
	a.Policy.Resolve(entries, rankingPatience) // one fetch, rather than one each

	var mu sync.Mutex
	var active []adminapi.RankedConsumer
	reads, ctx := errgroup.WithContext(r.Context())
	reads.SetLimit(rankedAtOnce)
	for _, entry := range entries {
		reads.Go(func() error {
			consumer, err := a.measure(ctx, index, entry.Key, seen[entry.ID].plan)
			if err != nil {
				return err
			}
			consumer.ID = shownID(r, entry)
			consumer.Registered = entry.Record != nil
			consumer.Denials = seen[entry.ID].denials
			if consumer.Share > 0 || consumer.Denials > 0 {
				mu.Lock()
				defer mu.Unlock()
				active = append(active, consumer)
			}
			return nil
		})
	}
	err := reads.Wait()
	return active, err
}

// measure reads a consumer's buckets without charging them, and finds the most pressing:
// one that throttles before one that does not, and otherwise the fullest.
func (a *api) measure(
	ctx context.Context, index *descriptors.Index, key policy.Key, lastPlan string,
) (consumer adminapi.RankedConsumer, _ error) {
	if ctx.Err() != nil {
		return consumer, ctx.Err()
	}
	d := new(decision.Decision)
	if _, err := d.MatchConsumer(index, &d.Call, key.Domain, key.ID, nil); err != nil {
		return consumer, err
	}
	d.KeepSkipped = true
	d.Items[0].Consumer.LastPlan = lastPlan
	if err := a.Decider.Inspect(ctx, d, nil); err != nil {
		return consumer, err
	}
	consumer.Plan = d.PlanOf(&d.Items[0])
	consumer.PlanAssumed = isPlanAssumed(d)
	consumer.Group = d.Items[0].Consumer.Group
	for _, bucket := range describe(d)[0].Buckets {
		throttles := bucket.Exceeded && (bucket.Action == "deny" || bucket.Action == "delay")
		share := 1.0 // a limit of 0 is always full
		if bucket.Burst > 0 {
			share = bucket.Used.Float() / bucket.Burst.Float()
		} else if bucket.Meter != "" || !throttles {
			continue // 0 on a meter only leaves a thing out of a plan
		}
		isFirstToThrottle := throttles && !consumer.Throttled
		isFuller := throttles == consumer.Throttled && share > consumer.Share
		if isFirstToThrottle || isFuller {
			consumer.Share = share
			consumer.Throttled = throttles
			consumer.Nearest = levelOf(bucket)
		}
	}
	return consumer, nil
}

func levelOf(bucket adminapi.Bucket) *adminapi.Level {
	return &adminapi.Level{
		Name:         bucket.Name,
		Holder:       bucket.Holder,
		Meter:        bucket.Meter,
		Used:         bucket.Used,
		Burst:        bucket.Burst,
		ResetSeconds: bucket.ResetSeconds,
		WaitSeconds:  bucket.WaitSeconds,
	}
}
