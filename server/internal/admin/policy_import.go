package admin

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const (
	maxImportSize = 256 << 20

	retryPause = 200 * time.Millisecond
	maxStarts  = 3
)

var errRewound = errors.New("records that the import had written have vanished from Redis")

// importPolicy adds and replaces records, once every one has been checked.
func (a *api) importPolicy(w http.ResponseWriter, r *http.Request) (err error) {
	patience := adminapi.ImportPatience
	if given := r.URL.Query().Get("retry_for"); given != "" {
		if patience, err = time.ParseDuration(given); err != nil || patience < 0 || patience > maxTransferTime/2 {
			return invalid("retry_for must be a duration from 0s to %v", maxTransferTime/2)
		}
	}
	allowLongAnswer(w, maxTransferTime)
	text, err := readJSONText(w, r, maxImportSize)
	if err != nil {
		return err
	}
	file, err := parseExport(text)
	if err != nil {
		return err
	}
	imported, err := a.checkExport(r.Context(), file, r.URL.Query().Get("unchecked") == "true")
	if err != nil {
		return fmt.Errorf("nothing was imported: %w", err)
	}

	// Once begun, it is finished even if the caller goes.
	ctx := context.WithoutCancel(r.Context())
	if a.Redis == nil {
		err = a.writeAtOnce(ctx, file)
	} else {
		steps := stepwiseImport{api: a, patience: patience, total: imported.Consumers + imported.Groups}
		imported.EndedLoss, err = steps.run(ctx, file)
	}
	allowLongAnswer(w, time.Minute)
	if err != nil {
		a.logChange(r, "policy import failed", "error", err)
		return err
	}
	a.logChange(r, "policy imported", "consumers", imported.Consumers, "groups", imported.Groups)
	return respond(w, imported)
}

func (a *api) checkExport(ctx context.Context, file exportFile, unchecked bool) (imported adminapi.Imported, err error) {
	seen, groups := map[[16]byte]struct{}{}, map[policy.Key]bool{}
	err = file.each(func(entry policy.Entry, warned bool) error {
		if entry.Kind == policy.Group {
			groups[entry.Key] = true
			imported.Groups++
		} else {
			imported.Consumers++
		}
		// A digest takes a fraction of a key's memory.
		digest := sha256.Sum256([]byte(entry.Kind.String() + entry.Domain + "\x00" + entry.ID))
		_, twice := seen[[16]byte(digest[:])]
		seen[[16]byte(digest[:])] = struct{}{}

		form, hint := entry, ""
		if (warned || unchecked) && (entry.ID == "." || entry.ID == "..") {
			form.ID = "dots" // which earlier releases stored
		}
		err := checkForm(form)
		switch {
		case twice:
			err = invalid("it is in the file twice")
		case warned:
			imported.Warnings++
		case err == nil && !unchecked:
			err, hint = a.checkReferences(ctx, entry, groups), " (an unchecked import accepts this)"
		}
		if _, refused := errors.AsType[refusal](err); refused {
			return invalid("%v %.80q: %v%s", entry.Kind, entry.ID, err, hint)
		}
		return err
	})
	return imported, err
}

// writeAtOnce is for a file or memory, where a write lands whole or not at all.
func (a *api) writeAtOnce(ctx context.Context, file exportFile) error {
	var entries []policy.Entry
	err := file.each(func(entry policy.Entry, _ bool) error {
		entries = append(entries, entry)
		return nil
	})
	if err == nil {
		err = a.Policy.Write(ctx, entries...)
	}
	if err != nil {
		return fmt.Errorf("nothing was imported: %w", err)
	}
	return nil
}

// A stepwiseImport writes to Redis in steps, so that it stalls no call, and rides out failures.
type stepwiseImport struct {
	*api
	patience time.Duration
	total    int

	written  int
	last     policy.Key
	position string // Redis's, after the last step
	step     []policy.Entry
}

func (s *stepwiseImport) run(ctx context.Context, file exportFile) (endedLoss bool, err error) {
	for range maxStarts {
		s.written, s.position, s.step = 0, "", nil
		err = file.each(func(entry policy.Entry, _ bool) error {
			if s.step = append(s.step, entry); len(s.step) < adminapi.MaxChanges && s.written+len(s.step) < s.total {
				return nil
			}
			return s.retry(func() error { return s.writeStep(ctx) })
		})
		if !errors.Is(err, errRewound) {
			break
		}
	}
	if errors.Is(err, errRewound) {
		return false, fmt.Errorf("%w, %d times over; import the file again once Redis is steady", err, maxStarts)
	} else if err != nil {
		return false, fmt.Errorf("%w\n%s", err, s.account())
	}
	if err := s.retry(func() (err error) { endedLoss, err = s.endLoss(ctx); return err }); err != nil {
		return false, fmt.Errorf("every record was written, and then Redis failed: %w", err)
	}
	return endedLoss, nil
}

func (s *stepwiseImport) writeStep(ctx context.Context) error {
	position, err := s.writeAfter(ctx, s.position, s.step, s.Policy.Write)
	if err == nil {
		s.position, s.last = position.String(), s.step[len(s.step)-1].Key
		s.written, s.step = s.written+len(s.step), s.step[:0]
	}
	return err
}

func (s *stepwiseImport) retry(attempt func() error) error {
	for deadline := time.Now().Add(s.patience); ; time.Sleep(retryPause) {
		if err := attempt(); err == nil || errors.Is(err, errRewound) || time.Now().After(deadline) {
			return err
		}
	}
}

func (s *stepwiseImport) account() string {
	written := fmt.Sprintf("Redis failed before any of the %d records was known to be written.", s.total)
	if s.written > 0 {
		written = fmt.Sprintf("Redis failed after the first %d of %d records were written, groups first, up to the %v %q of %q.",
			s.written, s.total, s.last.Kind, s.last.ID, s.last.Domain)
	}
	return fmt.Sprintf("%s The next %d were written either all or not at all, and none after them. Import the file again to finish.", written, len(s.step))
}
