package banlist_test

import (
	"bytes"
	"io"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// flood bans the buckets DOMAIN/RULE/0 and onwards.
func flood(list *banlist.List, domain, rule string, buckets int) {
	for i := range buckets {
		bucket := domain + "/" + rule + "/" + strconv.Itoa(i)
		list.Impose(banlist.Offence{
			Bucket: bucket, Policy: policy, Revision: list.Status([]byte(bucket)).Revision,
			Subject: bans.Subject{Domain: domain, Rule: rule},
		})
	}
}

func (f *fleet) inForce(list *banlist.List, domain, rule string, want int) {
	f.Helper()
	got := 0
	for _, ban := range list.InForce() {
		if ban.Domain == domain && ban.Rule == rule {
			got++
		}
	}
	if got != want {
		f.Errorf("%s %s has %d bans, want %d", domain, rule, got, want)
	}
}

func TestAFullListLeavesOtherRulesTheirShareOnEveryReplica(t *testing.T) {
	f := newFleet(t, true)
	a := f.start(0, 300)
	b := f.start(0, 300)
	flood(a, "noisy", "ip", 400)
	f.sync(a)
	flood(b, "noisy", "login", 5) // it has not heard that the store is full
	f.sync(b, a)
	flood(a, "quiet", "ip", 400)
	flood(a, "noisy", "ip", 400)
	f.sync(a, b)
	check := func(list *banlist.List) {
		f.inForce(list, "noisy", "ip", 300)
		f.inForce(list, "noisy", "login", 5)
		f.inForce(list, "quiet", "ip", 99)
	}
	check(a)
	check(b)

	f.redis.Do("flushall")
	f.clock.Advance(time.Second)
	f.sync(a)
	check(f.start(0, 300))
}

func TestSharesOutlastARestartAndAFullListIsLogged(t *testing.T) {
	f := newFleet(t, false)
	saved := f.start(0, 300)
	flood(saved, "noisy", "ip", 300)
	var snapshot, log bytes.Buffer
	testenv.Must(t, saved.Save(&snapshot))

	list := f.start(0, 300)
	list.Log = slog.New(slog.NewTextHandler(&log, nil))
	testenv.Must(t, list.Restore(io.NewSectionReader(bytes.NewReader(snapshot.Bytes()), 0, int64(snapshot.Len()))))
	flood(list, "noisy", "ip", 400)
	flood(list, "quiet", "ip", 10)
	f.inForce(list, "noisy", "ip", 300)
	f.inForce(list, "quiet", "ip", 10)
	if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), "domain=noisy rule=ip") {
		t.Errorf("the log is %q", log.String())
	}
}

func TestAnotherRulesFloodDoesNotShortenTheNextBan(t *testing.T) {
	f := newFleet(t, false)
	list := f.start(0, 300)
	flood(list, "quiet", "ip", 1)
	f.clock.Advance(11 * time.Minute)
	flood(list, "noisy", "ip", 400)
	flood(list, "quiet", "ip", 1)
	f.left(list, "quiet/ip/0", 20*time.Minute)
}
