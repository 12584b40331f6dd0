package admin

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

// A frame is sent when it reaches either of these. Each is one step of a restore.
const (
	recordsPerFrame = 1000
	bytesPerFrame   = 256 << 10
)

var errLostMeanwhile = errors.New("the store lost data during the backup")

// backUp streams a backup. One that fails once it has begun ends with a frame that says why,
// so that no reader can take it for a whole one.
func (a *api) backUp(w http.ResponseWriter, r *http.Request) error {
	ctx := r.Context()
	allowLongAnswer(w, maxTransferTime)
	mayBePartial := isTrue(r, "partial")
	if !mayBePartial {
		if err := a.checkNothingLost(ctx); err != nil {
			return err
		}
	}
	before, err := a.checkpoint(ctx)
	if err != nil {
		return err
	}

	w.Header().Set("Content-Type", "application/octet-stream")
	header := adminapi.BackupHeader{ID: rand.Text(), Made: time.Now().UTC(), KeyPrefix: a.KeyPrefix}
	out, err := adminapi.NewBackupWriter(w, header)
	if err != nil {
		return err
	}
	err = a.writeFrames(ctx, &framer{w: w, out: out})
	if err == nil {
		err = a.checkStillWhole(ctx, before, mayBePartial)
	}
	allowLongAnswer(w, time.Minute)
	if err != nil {
		a.logChange(r, "backup failed", "error", err)
		_ = out.Fail(err)
		return nil
	}
	a.logChange(r, "backup made", "id", header.ID)
	_ = out.End()
	return nil
}

// checkNothingLost refuses a backup that would have less than an earlier one.
func (a *api) checkNothingLost(ctx context.Context) error {
	position, err := a.position(ctx)
	if err != nil {
		return err
	}
	if position.Lost {
		return refuse(http.StatusConflict, "%s has lost consumers and groups, "+
			"so this backup could replace a good one with less; "+
			"restore them or accept the loss first, or ask for a partial backup", a.loser())
	}
	domain, err := a.History.DomainWithGaps(ctx)
	if err != nil || domain == "" {
		return err
	}
	return refuse(http.StatusConflict, "the history of %q is incomplete, as its report says, "+
		"so this backup could replace a good one with less; "+
		"restore what you can and accept the gaps first, or ask for a partial backup", domain)
}

func (a *api) checkStillWhole(ctx context.Context, before checkpoint, mayBePartial bool) error {
	err := a.checkHolds(ctx, before)
	if errors.Is(err, errRewound) {
		return errLostMeanwhile
	}
	if err != nil || mayBePartial {
		return err
	}
	return a.checkNothingLost(ctx)
}

// writeFrames goes in the order that a restore needs: a consumer's group is there before it,
// and its plan before its usage.
func (a *api) writeFrames(ctx context.Context, f *framer) error {
	sources := []struct {
		kind adminapi.FrameKind
		each func(context.Context, func(record string) error) error
	}{
		{adminapi.GroupFrame, collection{api: a, kind: policy.Group}.backUp},
		{adminapi.ConsumerFrame, collection{api: a, kind: policy.Consumer}.backUp},
		{adminapi.BucketFrame, a.Buckets.Backup},
		{adminapi.BanFrame, a.Decider.Bans.Backup},
		{adminapi.HistoryFrame, a.History.Backup},
	}
	for _, source := range sources {
		f.frame.Kind = source.kind
		if err := source.each(ctx, f.add); err != nil {
			return err
		}
		if err := f.send(); err != nil {
			return err
		}
	}
	return nil
}

func (c collection) backUp(ctx context.Context, visit func(record string) error) error {
	scan := policyscan.Scan{Store: c.Policy, Like: policy.Key{Kind: c.kind}, PageSize: maxPageSize}
	for entries, err := range scan.Pages(ctx) {
		if err != nil {
			return err
		}
		for _, entry := range entries {
			line, err := json.Marshal(exported{Domain: entry.Domain, ID: entry.ID, Record: *entry.Record})
			if err != nil {
				return err
			}
			if err := visit(string(line)); err != nil {
				return err
			}
		}
	}
	return nil
}

// A framer gathers records into frames.
type framer struct {
	w     http.ResponseWriter
	out   *adminapi.BackupWriter
	frame adminapi.Frame
	size  int
}

func (f *framer) add(record string) error {
	f.frame.Records = append(f.frame.Records, record)
	f.size += len(record)
	if len(f.frame.Records) < recordsPerFrame && f.size < bytesPerFrame {
		return nil
	}
	return f.send()
}

func (f *framer) send() error {
	if len(f.frame.Records) == 0 {
		return nil
	}
	// A backup may take any time, as long as its reader keeps reading.
	allowLongAnswer(f.w, time.Minute)
	err := f.out.Write(f.frame)
	// A deadline that has passed cannot be put off, and the next frame may be long in coming.
	allowLongAnswer(f.w, maxTransferTime)
	f.frame.Records = f.frame.Records[:0]
	f.size = 0
	return err
}
