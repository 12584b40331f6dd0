package wire

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestACallWithNoTurnIsRefusedWhileItsClientStillListens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refusals := 0
		gate := NewGate(func() { refusals++ })
		testenv.Must(t, gate.NewTurn().AwaitWork(t.Context(), workRoom, nil))

		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		start := time.Now()
		turn := gate.NewTurn()
		err := turn.AwaitWork(ctx, 1, func() bool { return false })
		_ = turn.Refuse()
		if !errors.Is(err, ErrBusy) || time.Since(start) != 10*time.Millisecond || refusals != 1 {
			t.Errorf("got %v after %v, and %d refusals", err, time.Since(start), refusals)
		}
	})
}

func TestACallThatMustLandOutwaitsItsClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := NewGate(func() { t.Error("a refusal was counted") })
		first := gate.NewTurn()
		testenv.Must(t, first.AwaitWork(t.Context(), workRoom, nil))
		time.AfterFunc(time.Minute, first.End)

		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		testenv.Must(t, gate.NewTurn().AwaitWork(ctx, 1, func() bool { return true }))
	})
}

func TestSlowSendersDoNotKeepOutACallThatHasArrived(t *testing.T) {
	gate := NewGate(func() { t.Error("a refusal was counted") })
	for range restsRoom / MaxCallSize {
		slow := gate.NewTurn()
		testenv.Must(t, slow.Start(MaxCallSize))
		testenv.Must(t, slow.AwaitRest(t.Context(), MaxCallSize))
	}
	turn := gate.NewTurn()
	testenv.Must(t, turn.Start(FirstWindow))
	testenv.Must(t, turn.AwaitRest(t.Context(), FirstWindow))
	testenv.Must(t, turn.AwaitWork(t.Context(), MostCost(FirstWindow), nil))
}

func TestATurnThatEndsWhileItWaitsKeepsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := NewGate(func() { t.Error("a refusal was counted") })
		first := gate.NewTurn()
		second := gate.NewTurn()
		testenv.Must(t, first.AwaitWork(t.Context(), workRoom, nil))
		go func() { _ = second.AwaitWork(t.Context(), workRoom, nil) }()
		synctest.Wait()
		second.End()
		first.End()
		synctest.Wait()
		testenv.Must(t, gate.NewTurn().AwaitWork(t.Context(), workRoom, nil))
	})
}
