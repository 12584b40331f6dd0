package banlist_test

import (
	"testing"
	"time"
)

var banKeys = []string{"tollgate:v1:{bans:}rows", "tollgate:v1:{bans:}ends", "tollgate:v1:{bans:}forgets", "tollgate:v1:{bans:}changes"}

func (f *fleet) expectTTLs(want string) {
	f.Helper()
	got := ""
	for _, key := range banKeys {
		got += f.redis.Do("ttl", key) + " "
	}
	if got != want {
		f.Errorf("the TTLs are %q, want %q", got, want)
	}
}

func TestBansHaveNoTTLAndAreDeletedWhenForgotten(t *testing.T) {
	for _, permission := range []string{"+persist", "-persist"} {
		f := newFleet(t, true)
		f.redis.Do("acl", "setuser", "default", permission)
		a := f.start(0, 0)
		f.ban(a, "k")
		f.sync(a)
		f.expectTTLs("-1 -1 -1 -1 ")

		// This is what an earlier release does at each write.
		for _, key := range banKeys {
			f.redis.Do("expire", key, 3600)
		}
		f.sync(a)
		f.expectTTLs("-1 -1 -1 -1 ")
		f.left(f.start(0, 0), "k", 10*time.Minute)

		f.clock.Advance(time.Hour)
		f.sync(a)
		f.expectTTLs("60 -2 -2 -2 ")
	}
}

func TestBansAreWrittenAgainWhicheverKeyIsEvicted(t *testing.T) {
	f := newFleet(t, true)
	a := f.start(0, 0)
	f.ban(a, "k")
	f.sync(a)
	for _, key := range banKeys {
		f.redis.Do("del", key)
		f.clock.Advance(time.Microsecond)
		f.sync(a)
		f.expectTTLs("-1 -1 -1 -1 ")
		if f.start(0, 0).Status([]byte("k")).Left == 0 {
			t.Errorf("a new replica lacks the ban once %s is evicted", key)
		}
	}
}
