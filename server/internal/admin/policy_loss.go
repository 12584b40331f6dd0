package admin

import (
	"context"
	"net/http"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// loser names the store in what is said of a loss.
func (a *api) loser() string {
	if a.Redis == nil {
		return "the policy file"
	}
	return "Redis"
}

// position says only whether records are lost if there is no Redis, since nothing can then
// vanish under a running server.
func (a *api) position(ctx context.Context) (redis.TablePosition, error) {
	if a.Redis == nil {
		return redis.TablePosition{Lost: a.Durability.PolicyLost()}, nil
	}
	return a.Redis.TablePosition(ctx)
}

// missing is the error for a record that the store lacks.
func (c collection) missing(ctx context.Context, key policy.Key) error {
	var doubt string
	position, _ := c.position(ctx) // if Redis cannot say, the record is still missing
	if position.Lost {
		doubt = "; " + c.loser() + " has lost records, and this may be one"
	}
	return refuse(http.StatusNotFound, "the domain %q has no %v %q%s", key.Domain, c.kind, key.ID, doubt)
}

// checkNotLost guards a caller that found no record, and creates one only to change a part
// of it. If the record was lost, that would end the plan that replicas' caches still give it.
func (c collection) checkNotLost(r *http.Request, entry policy.Entry) error {
	if entry.Plan != "" || r.Header.Get("If-None-Match") == "" {
		return nil
	}
	position, err := c.position(r.Context())
	if err != nil || !position.Lost {
		return err
	}
	return refuse(http.StatusConflict, "nothing was changed: %s has lost records, "+
		"and if the %v %q was one, this would take it off its plan; "+
		"give its plan too, or restore the records or accept the loss first", c.loser(), c.kind, entry.ID)
}

// endLoss reports whether the store had lost records.
func (a *api) endLoss(ctx context.Context) (bool, error) {
	return a.Durability.EndPolicyLoss(ctx)
}

func (a *api) acceptLoss(w http.ResponseWriter, r *http.Request) error {
	ended, err := a.endLoss(r.Context())
	if err != nil {
		return err
	}
	if ended {
		a.logChange(r, "loss of policy accepted")
	}
	return respond(w, adminapi.LossEnded{EndedLoss: ended})
}

// An entryWriter stores entries in the policy store, with or without a condition.
type entryWriter func(context.Context, ...policy.Entry) error

// writeAfter fails with errRewound if the store no longer holds the writes up to an earlier
// position, as when Redis has restarted between two steps of an import.
func (a *api) writeAfter(ctx context.Context, earlier string, entries []policy.Entry, write entryWriter) (redis.TablePosition, error) {
	// This is checked first as well, since the write could make up the count of those that were lost.
	before, err := a.positionHolding(ctx, earlier)
	if err != nil || len(entries) == 0 {
		return before, err
	}
	if err := write(ctx, entries...); err != nil {
		return before, err
	}
	return a.positionHolding(ctx, before.String())
}

// positionHolding fails with errRewound if the store has lost writes up to an earlier position.
func (a *api) positionHolding(ctx context.Context, earlier string) (redis.TablePosition, error) {
	position, err := a.position(ctx)
	if err == nil && !position.Holds(earlier) {
		return position, errRewound
	}
	return position, err
}
