package background

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// play runs a loop on a virtual clock while script does, and returns when each round
// began. A round lasts for length, unless its context ends first.
func play(t *testing.T, loop Loop, length time.Duration, script func(wake Signal)) (rounds []string) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		round := func(name string) func(context.Context) {
			return func(ctx context.Context) {
				began := time.Since(start)
				Sleep(ctx, length)
				rounds = append(rounds, fmt.Sprintf("%s %v-%v", name, began, time.Since(start)))
			}
		}
		loop.Wake = NewSignal()
		loop.Work = round("work")
		loop.Last = round("last")

		ctx, stop := context.WithCancel(t.Context())
		go func() {
			script(loop.Wake)
			stop()
		}()
		loop.Run(ctx)
	})
	return rounds
}

func expect(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("the rounds were %q, want %q", got, want)
	}
}

func TestStoppingEndsARoundButNotTheLast(t *testing.T) {
	rounds := play(t, Loop{Period: 10 * time.Second}, 4*time.Second, func(Signal) {
		time.Sleep(21 * time.Second)
	})
	expect(t, rounds, "work 10s-14s", "work 20s-21s", "last 21s-25s")
}

func TestSignalsDuringARoundAddUpToOneMore(t *testing.T) {
	rounds := play(t, Loop{Gather: time.Second}, 10*time.Second, func(wake Signal) {
		for range 3 {
			wake.Send()
			time.Sleep(2 * time.Second)
		}
		time.Sleep(34 * time.Second)
	})
	expect(t, rounds, "work 1s-11s", "work 12s-22s", "last 40s-50s")
}

func TestTheTimeoutBoundsEveryRound(t *testing.T) {
	rounds := play(t, Loop{Period: 10 * time.Second, Timeout: time.Second}, time.Hour, func(Signal) {
		time.Sleep(15 * time.Second)
	})
	expect(t, rounds, "work 10s-11s", "last 15s-16s")
}
