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
// that from crowding out calls.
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
		return refuse(http.StatusNotFound, "no rule of the domain %q uses plans", domain)
	}
	select {
	case a.rankingTurn <- struct{}{}:
		defer func() { <-a.rankingTurn }()
	case <-r.Context().Done():
		return r.Context().Err()
	}
	deadline := time.Now().Add(rankingPatience)
	ids, denials, err := a.candidates(r.Context(), domain)
	if err != nil {
		return err
	}

	top := adminapi.Top{Items: []adminapi.Standing{}, Complete: len(ids) <= maxRanked}
	for step := range slices.Chunk(first(ids, maxRanked), maxPageSize) {
		if time.Now().After(deadline) {
			top.Complete = false
			break
		}
		standings, err := a.standings(r, index, step, denials)
		if err != nil {
			return err
		}
		top.Items, top.Checked = append(top.Items, standings...), top.Checked+len(step)
		slices.SortFunc(top.Items, byUrgency)
		top.Items = first(top.Items, size)
	}
	return respond(w, top)
}

func byUrgency(x, y adminapi.Standing) int {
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
func (a *api) candidates(ctx context.Context, domain string) (ids []string, denials map[string]int64, err error) {
	denials = map[string]int64{}
	add := func(id string) {
		if _, listed := denials[id]; !listed {
			ids, denials[id] = append(ids, id), 0
		}
	}
	replicas := a.Reporter.gather(ctx)
	for _, key := range replicas.throttled(maxRanked) {
		if key.Domain == domain && key.Consumer != "" {
			add(key.Consumer)
			denials[key.Consumer] += key.Denials
		}
	}
	for seen := range a.Activity.consumers.Keys() {
		if seen.domain == domain {
			add(seen.within)
		}
	}
	err = a.scan(ctx, policy.Key{Kind: policy.Consumer, Domain: domain}, "", maxPageSize, func(entry policy.Entry) bool {
		add(entry.ID)
		return len(ids) <= maxRanked
	})
	return ids, denials, err
}

// standings leaves out the consumers that have used nothing, and been denied nothing.
func (a *api) standings(r *http.Request, index *descriptors.Index, ids []string, denials map[string]int64) (standings []adminapi.Standing, _ error) {
	entries := make([]policy.Entry, len(ids))
	for i, id := range ids {
		entries[i].Key = policy.Key{Kind: policy.Consumer, Domain: r.PathValue("domain"), ID: id}
	}
	a.Policy.Resolve(entries, rankingPatience) // one fetch, rather than one each

	var mu sync.Mutex
	reads, ctx := errgroup.WithContext(r.Context())
	reads.SetLimit(rankedAtOnce)
	for _, entry := range entries {
		reads.Go(func() error {
			standing, err := a.standingOf(ctx, index, entry.Key)
			standing.ID, standing.Registered, standing.Denials = shownID(r, entry), entry.Record != nil, denials[entry.ID]
			if err == nil && (standing.Share > 0 || standing.Denials > 0) {
				mu.Lock()
				defer mu.Unlock()
				standings = append(standings, standing)
			}
			return err
		})
	}
	err := reads.Wait()
	return standings, err
}

func (a *api) standingOf(ctx context.Context, index *descriptors.Index, key policy.Key) (s adminapi.Standing, err error) {
	if ctx.Err() != nil {
		return s, ctx.Err()
	}
	d := new(decision.Decision)
	if _, err := d.MatchConsumer(index, &d.Call, key.Domain, key.ID, nil); err != nil {
		return s, err
	}
	d.KeepSkipped = true
	if err := a.Decider.Inspect(ctx, d, nil); err != nil {
		return s, err
	}
	s.Plan, s.Group = d.PlanOf(&d.Items[0]), d.Items[0].Consumer.Group
	for _, b := range describe(d)[0].Buckets {
		share, throttled := 1.0, b.Exceeded && (b.Action == "deny" || b.Action == "delay")
		if b.Burst > 0 {
			share = b.Used.Float() / b.Burst.Float()
		} else if b.Meter != "" || !throttled {
			continue // 0 on a meter only leaves a thing out of a plan
		}
		if throttled && !s.Throttled || throttled == s.Throttled && share > s.Share {
			s.Share, s.Throttled = share, throttled
			s.Nearest = &adminapi.Level{
				Name: b.Name, Holder: b.Holder, Meter: b.Meter, Used: b.Used, Burst: b.Burst, ResetSeconds: b.ResetSeconds, WaitSeconds: b.WaitSeconds,
			}
		}
	}
	return s, nil
}
