package history

import (
	"context"
	"slices"
	"sync"
	"time"
)

// everyDomain is the Domain of a gap that is not one domain's alone.
const everyDomain = ""

// alarmLength is how long after a gap is found that Recorder.HasNewGap is true.
const alarmLength = time.Hour

// A Gap is some hours whose usage may be less in the history than it was.
type Gap struct {
	Domain string    `json:"domain"`
	From   time.Time `json:"from"`
	To     time.Time `json:"to"`
	Found  time.Time `json:"found"`
	Cause  string    `json:"cause"`
	// OnlyHours is set if the days' totals are whole.
	OnlyHours bool `json:"only_hours,omitempty"`
}

// newGap returns one that reaches to the end of the hour in which it was found.
func newGap(domain string, from, found time.Time, cause string) Gap {
	return Gap{Domain: domain, From: startOf(hourOf(from)), To: startOf(hourOf(found) + 1), Found: found.UTC(), Cause: cause}
}

// gapOfTable returns the gap that the loss of a table leaves.
func gapOfTable(v Volume, t Table, found time.Time, cause string) Gap {
	span := Span{from: v.firstHour(), to: v.firstHour() + hoursPerVolume}
	if t != Main {
		span = Span{from: v.firstHourOf(t), to: v.firstHourOf(t) + hoursPerDay}
	}
	gap := newGap(v.Domain, span.From(), found, cause)
	gap.OnlyHours = t != Main
	if span.To().Before(gap.To) {
		gap.To = span.To()
	}
	return gap
}

func (g Gap) continues(other Gap) bool {
	return g.Domain == other.Domain && g.From.Equal(other.From) && g.Cause == other.Cause && g.OnlyHours == other.OnlyHours
}

func (g Gap) joinedWith(other Gap) Gap {
	if other.Domain != g.Domain {
		g.Domain = everyDomain
	}
	if other.From.Before(g.From) {
		g.From = other.From
	}
	g.To = later(g.To, other.To)
	g.Found = later(g.Found, other.Found)
	g.OnlyHours = g.OnlyHours && other.OnlyHours
	return g
}

// spoils reports whether usage over a span may lack something, if it is read in some step.
func (g Gap) spoils(span Span, step Step) bool {
	overlap := Span{from: hourOf(g.From), to: hourOf(g.To)}.within(span)
	if overlap.isEmpty() {
		return false
	}
	// A total by days needs the hours only of a day that it splits.
	needsHours := step == Hour || !isMidnight(overlap.from) || !isMidnight(overlap.to)
	return needsHours || !g.OnlyHours
}

// A Reading is what has been read of a domain's history.
type Reading struct {
	Span Span
	// Step is Day for totals.
	Step Step
	// FirstShard and Shards say whose usage it was.
	FirstShard, Shards int
}

// ReadingOf returns the Reading of one consumer's periods.
func ReadingOf(id string, span Span, step Step) Reading {
	return Reading{Span: span, Step: step, FirstShard: shardOf(id), Shards: 1}
}

// Gaps is GapsIn for the totals of all consumers.
func (d *Domain) Gaps(ctx context.Context, span Span) ([]Gap, error) {
	return d.GapsIn(ctx, Reading{Span: span, Step: Day, Shards: Shards})
}

// GapsIn returns what a reading may lack, cut to its span. It is to be called after the reading:
// a table that was missing then is either missing still, or was found so by the write that began it again.
func (d *Domain) GapsIn(ctx context.Context, reading Reading) ([]Gap, error) {
	r := d.recorder
	d.recordDrops()
	if err := r.ledger.refresh(ctx); err != nil {
		return nil, err
	}
	if r.redis != nil {
		if err := r.redis.lookForMissing(ctx, d, reading); err != nil {
			return nil, err
		}
	}
	if r.ledger.hasNews() {
		// Other replicas hear of it at once, or each would find it later, and make the gap longer.
		if err := r.ledger.refresh(ctx); err != nil {
			return nil, err
		}
	}
	var gaps []Gap
	for _, gap := range r.ledger.gapsOf(d.name) {
		if gap.spoils(reading.Span, reading.Step) {
			overlap := Span{from: hourOf(gap.From), to: hourOf(gap.To)}.within(reading.Span)
			gap.From = overlap.From()
			gap.To = overlap.To()
			gaps = append(gaps, gap)
		}
	}
	slices.SortStableFunc(gaps, func(a, b Gap) int { return a.From.Compare(b.From) })
	return gaps, nil
}

// AcceptGaps has every replica take the domain's history as it is for whole. It reports whether
// there were any gaps.
func (d *Domain) AcceptGaps(ctx context.Context) (bool, error) {
	// What is missing is looked for first, or it would be found again afterwards.
	if _, err := d.GapsIn(ctx, Reading{Span: d.kept(Day), Step: Hour, Shards: Shards}); err != nil {
		return false, err
	}
	l := d.recorder.ledger
	gaps := l.gapsOf(d.name)
	var latest time.Time
	for _, gap := range gaps {
		latest = later(latest, gap.Found)
	}
	if len(gaps) > 0 {
		l.change(func(b *book) { b.accept(d.name, latest) })
	}
	return len(gaps) > 0, l.sync(ctx)
}

// HasNewGap reports whether any replica has found a gap in the last hour, which has not been accepted.
func (r *Recorder) HasNewGap() bool {
	return r.ledger.now().Sub(r.latestGap().Found) < alarmLength
}

// latestGap returns the zero Gap if the domains that keep history have none.
func (r *Recorder) latestGap() (latest Gap) {
	for name, domain := range *r.domains.Load() {
		for _, gap := range r.ledger.gapsOf(name) {
			// A restore is no news to whoever runs it, so it raises no alarm.
			isLoss := domain.isKept.Load() && gap.Cause != unfinishedRestore
			if isLoss && gap.Found.After(latest.Found) {
				latest = gap
			}
		}
	}
	return latest
}

// drops are the hours of which a domain has dropped usage that the ledger has yet to hear of.
// Calls add to them, so they take no more room however many there are.
type drops struct {
	mu    sync.Mutex
	hours Span
}

func (d *drops) add(hour int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hours.isEmpty() {
		d.hours = Span{from: hour, to: hour + 1}
	}
	d.hours = Span{from: min(d.hours.from, hour), to: max(d.hours.to, hour+1)}
}

func (d *drops) addBatch(b *batch) {
	for _, list := range b.entries {
		for e := list; e != nil; e = e.next {
			d.add(e.hour)
		}
	}
}

func (d *drops) take() Span {
	d.mu.Lock()
	defer d.mu.Unlock()
	taken := d.hours
	d.hours = Span{}
	return taken
}

func (d *Domain) recordDrops() {
	hours := d.drops.take()
	if hours.isEmpty() {
		return
	}
	l := d.recorder.ledger
	l.addGap(Gap{
		Domain: d.name,
		From:   hours.From(),
		To:     hours.To(),
		Found:  l.now().UTC(),
		Cause:  "a replica dropped usage that it could not write",
	})
}
