package admin

import (
	"bytes"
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

// candidates returns whom to rank, the likeliest first: those that any replica has lately
// denied, those that this one has seen, and the registered.
func (a *api) candidates(ctx context.Context, domain string) (ids []string, seen map[string]sighting, err error) {
	// seen has a key for each id, and so is also the set of those listed.
	ids, seen = a.sightings(ctx, domain)
	add := func(id string) {
		if _, listed := seen[id]; !listed {
			ids = append(ids, id)
			seen[id] = sighting{}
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

	paths := planPaths(index.Domain(r.PathValue("domain")))
	var mu sync.Mutex
	var active []adminapi.RankedConsumer
	reads, ctx := errgroup.WithContext(r.Context())
	reads.SetLimit(rankedAtOnce)
	for _, entry := range entries {
		reads.Go(func() error {
			look := &consumerLook{index: index, domain: entry.Domain, id: entry.ID, paths: paths, seen: seen[entry.ID]}
			consumer, err := a.measure(ctx, look, isReader(r))
			if err != nil {
				return err
			}
			consumer.ID = shownID(r, entry)
			consumer.Registered = entry.Record != nil
			consumer.Denials = seen[entry.ID].denials
			if consumer.Share > 0 || consumer.Denials > 0 || consumer.Throttled {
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

// measure asks what a consumer's next call would get, and finds the limit that decides that, or else
// the fullest.
func (a *api) measure(ctx context.Context, look *consumerLook, masked bool) (consumer adminapi.RankedConsumer, _ error) {
	if ctx.Err() != nil {
		return consumer, ctx.Err()
	}
	s, err := a.standingOf(ctx, look, nil, masked)
	if err != nil {
		return consumer, err
	}
	consumer.Plan = s.d.PlanOf(s.item())
	consumer.PlanAssumed = s.isPlanAssumed()
	consumer.Group = s.item().Consumer.Group
	consumer.NextCall = nextCallOf(s.runs, masked)
	consumer.NextCall.Calls = nil
	verdict := consumer.NextCall.Verdict
	consumer.Throttled = verdict != adminapi.Passes && verdict != adminapi.WouldBeThrottled

	deciding := worstOf(s.runs).Check
	for _, view := range s.views {
		decides := deciding != nil && bytes.Equal(deciding.Request.Key, view.check.Request.Key)
		share := 1.0 // a limit of 0 is always full
		if view.Burst > 0 {
			share = view.Used.Float() / view.Burst.Float()
		} else if !decides {
			continue // 0 on a meter only leaves a thing out of a plan
		}
		if decides || share > consumer.Share {
			consumer.Share = share
			consumer.Nearest = levelOf(view.Bucket)
		}
		if decides {
			break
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
