package admin

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/carry"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// maxRestoreStep has room for the largest frame, and for the header beside it.
const maxRestoreStep = adminapi.MaxFrameSize + 64*kibibyte

// restore takes one step of a restore, whose body is a small backup. It reads all of that first.
func (a *api) restore(w http.ResponseWriter, r *http.Request) error {
	allowLongAnswer(w, maxTransferTime)
	var frames []adminapi.Frame
	body := http.MaxBytesReader(w, r.Body, maxRestoreStep)
	header, err := adminapi.ReadBackup(body, func(frame adminapi.Frame) error {
		frames = append(frames, frame)
		return nil
	})
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return refuse(http.StatusRequestEntityTooLarge,
			"the body is past the limit of %d KiB; `tollgate restore` sends a backup in steps", maxRestoreStep/kibibyte)
	}
	if err != nil {
		return invalid("%v", err)
	}
	if header.KeyPrefix != a.KeyPrefix {
		return invalid("the backup is of a service with the --key-prefix %.80q, and this one has %.80q; "+
			"they must be the same, since bans and buckets are kept under hashes that include it", header.KeyPrefix, a.KeyPrefix)
	}

	step, err := a.takeStep(r, func(ctx context.Context) error {
		if r.URL.Query().Get("after") == "" {
			if err := a.History.BeginRestore(ctx); err != nil {
				return err
			}
		}
		for _, frame := range frames {
			if err := a.restoreFrame(ctx, header.ID, frame); err != nil {
				return refuseIfLasting(err)
			}
		}
		if isTrue(r, "more") {
			return nil
		}
		if err := a.Buckets.Finish(ctx, header.ID); err != nil {
			return err
		}
		return a.History.EndRestore(ctx)
	})
	if err != nil {
		return err
	}
	a.logStep(r, "restore")
	return respond(w, step)
}

func (a *api) restoreFrame(ctx context.Context, backupID string, frame adminapi.Frame) error {
	switch frame.Kind {
	case adminapi.GroupFrame:
		return a.restoreRecords(ctx, policy.Group, frame.Records)
	case adminapi.ConsumerFrame:
		return a.restoreRecords(ctx, policy.Consumer, frame.Records)
	case adminapi.BucketFrame:
		return a.Buckets.Restore(ctx, backupID, frame.Records)
	case adminapi.BanFrame:
		return a.Decider.Bans.Merge(ctx, frame.Records)
	default:
		return a.History.Restore(ctx, frame.Records)
	}
}

// restoreRecords does not hold them to the rules, since the store that they come from had them as they are.
func (a *api) restoreRecords(ctx context.Context, kind policy.Kind, lines []string) error {
	entries := make([]policy.Entry, len(lines))
	for i, text := range lines {
		var line exported
		if err := json.Unmarshal([]byte(text), &line); err != nil {
			return invalid("a %v of the backup is not valid: %v", kind, describeJSONError(err))
		}
		entries[i] = policy.Entry{Key: policy.Key{Kind: kind, Domain: line.Domain, ID: line.ID}, Record: &line.Record}
		if err := checkStoredForm(entries[i]); err != nil {
			return blame(entries[i], err, "")
		}
	}
	return a.writeEntries(ctx, entries)
}

// refuseIfLasting keeps a client from trying again where that would not help.
func refuseIfLasting(err error) error {
	for _, lasting := range []error{carry.ErrDamaged, carry.ErrFull, history.ErrDamagedRecord, banlist.ErrDamagedRecord} {
		if errors.Is(err, lasting) {
			return refuse(http.StatusUnprocessableEntity, "%v", err)
		}
	}
	return err
}
