package admin

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// A restore, or the import of a large export, is a series of requests. The server keeps nothing
// between them, so its memory does not depend on the file, and any step can be sent again.

// A checkpoint shows later whether the store has lost what it held.
type checkpoint struct {
	identity string // of the buckets
	position string // of the policy
}

func (c checkpoint) String() string { return c.identity + " " + c.position }

func (a *api) checkpoint(ctx context.Context) (checkpoint, error) {
	position, err := a.position(ctx)
	if err != nil {
		return checkpoint{}, err
	}
	identity, err := a.Buckets.Identity(ctx)
	return checkpoint{identity: identity, position: position.String()}, err
}

// checkHolds fails with errRewound if the store has lost what it held at a checkpoint.
func (a *api) checkHolds(ctx context.Context, earlier checkpoint) error {
	if _, err := a.positionHolding(ctx, earlier.position); err != nil {
		return err
	}
	identity, err := a.Buckets.Identity(ctx)
	if err == nil && identity != earlier.identity {
		return errRewound
	}
	return err
}

// takeStep does a step's work, if the store still has that of the steps before. The last step
// ends any loss of policy.
func (a *api) takeStep(r *http.Request, work func(context.Context) error) (adminapi.Step, error) {
	step, err := a.tryStep(r, work)
	if errors.Is(err, errRewound) {
		return step, refuse(http.StatusConflict, "the store has lost what earlier steps wrote, so they must start again")
	}
	return step, err
}

func (a *api) tryStep(r *http.Request, work func(context.Context) error) (step adminapi.Step, _ error) {
	ctx := r.Context()
	before, err := a.checkpoint(ctx)
	if err != nil {
		return step, err
	}
	if after := r.URL.Query().Get("after"); after != "" {
		identity, position, _ := strings.Cut(after, " ")
		if err := a.checkHolds(ctx, checkpoint{identity: identity, position: position}); err != nil {
			return step, err
		}
	}
	if err := work(ctx); err != nil {
		return step, err
	}
	if err := a.checkHolds(ctx, before); err != nil {
		return step, err
	}
	if !isTrue(r, "more") {
		if step.EndedLoss, err = a.endLoss(ctx); err != nil {
			return step, err
		}
	}
	reached, err := a.checkpoint(ctx)
	step.Position = reached.String()
	return step, err
}

// logStep logs the first step and the last, so that a series that is cut off leaves a line too.
func (a *api) logStep(r *http.Request, what string) {
	if !isTrue(r, "more") {
		a.logChange(r, what+" finished")
	} else if r.URL.Query().Get("after") == "" {
		a.logChange(r, what+" begun")
	}
}

// writeEntries fails with errRewound if Redis loses some of the entries meanwhile.
func (a *api) writeEntries(ctx context.Context, entries []policy.Entry) error {
	// A file is synced at each write, so it is given all at once.
	size := max(len(entries), 1)
	if a.Redis != nil {
		size = adminapi.MaxChanges
	}
	var earlier string
	for some := range slices.Chunk(entries, size) {
		position, err := a.writeAfter(ctx, earlier, some, a.Policy.Write)
		if err != nil {
			return err
		}
		earlier = position.String()
	}
	return nil
}
