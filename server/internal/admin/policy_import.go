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
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

const (
	maxImportSize = 256 << 20

	retryPause = 200 * time.Millisecond
	// maxStarts is how often an import is begun, if Redis keeps losing what it has written.
	maxStarts = 3
)

var errRewound = errors.New("records that the import had written have vanished from Redis")

// readPatience returns how long an import may keep trying each step that fails.
func readPatience(r *http.Request) (time.Duration, error) {
	const longest = maxTransferTime / 2
	given := r.URL.Query().Get("retry_for")
	if given == "" {
		return adminapi.ImportPatience, nil
	}
	patience, err := usertext.ParseDuration(given)
	if err != nil || patience < 0 || patience > longest {
		return 0, invalid("retry_for must be a duration from 0s to %v", longest)
	}
	return patience, nil
}

// importPolicy adds and replaces records, once every one has been checked.
func (a *api) importPolicy(w http.ResponseWriter, r *http.Request) error {
	patience, err := readPatience(r)
	if err != nil {
		return err
	}
	allowLongAnswer(w, maxTransferTime)
	if r.ContentLength > maxImportSize {
		return refuse(http.StatusRequestEntityTooLarge,
			"the body is past the limit of %d KiB; `tollgate policy import` sends a file of any size in steps", maxImportSize/kibibyte)
	}
	text, err := readJSONText(w, r, maxImportSize)
	if err != nil {
		return err
	}
	file, err := parseExport(text)
	if err != nil {
		return err
	}
	imported, err := a.checkExport(r.Context(), file, isTrue(r, "unchecked"))
	isStep := r.URL.Query().Has("more")
	switch {
	case err != nil && isStep:
		return err
	case err != nil:
		return fmt.Errorf("nothing was imported: %w", err)
	case isTrue(r, "dry_run"):
		return respond(w, imported)
	case isStep:
		return a.importStep(w, r, file, imported)
	}

	// Once begun, it is finished even if the caller goes.
	ctx := context.WithoutCancel(r.Context())
	if a.Redis == nil {
		imported.EndedLoss, err = a.writeAtOnce(ctx, file)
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

// importStep writes one part of a large export. Its sender waits out any failure.
func (a *api) importStep(w http.ResponseWriter, r *http.Request, file exportFile, imported adminapi.Imported) error {
	entries, err := file.entries()
	if err != nil {
		return err
	}
	step, err := a.takeStep(r, func(ctx context.Context) error { return a.writeEntries(ctx, entries) })
	if err != nil {
		return err
	}
	a.logStep(r, "policy import")
	imported.Position = step.Position
	imported.LossEnded = step.LossEnded
	return respond(w, imported)
}

// checkExport counts a file's records, and fails at the first that cannot be imported.
func (a *api) checkExport(ctx context.Context, file exportFile, unchecked bool) (imported adminapi.Imported, err error) {
	seen := keySet{}
	groups := map[policy.Key]bool{}
	err = file.each(func(entry policy.Entry, warned bool) error {
		if entry.Kind == policy.Group {
			groups[entry.Key] = true
			imported.Groups++
		} else {
			imported.Consumers++
		}
		isNew := seen.add(entry.Key)
		if !isNew {
			return blame(entry, invalid("it is in the file twice"), "")
		}
		// A record that the export warned of refers to something that had already gone. It is
		// taken even so, or a server's own export could not be restored to it.
		if warned {
			imported.Warnings++
		}
		if warned || unchecked {
			return blame(entry, checkStoredForm(entry), "")
		}
		if err := checkForm(entry); err != nil {
			return blame(entry, err, "")
		}
		return blame(entry, a.checkReferences(ctx, entry, groups), " (an unchecked import accepts this)")
	})
	return imported, err
}

// checkStoredForm is checkForm, but allows the ids . and .., which earlier releases stored.
func checkStoredForm(entry policy.Entry) error {
	if entry.ID == "." || entry.ID == ".." {
		entry.ID = "dots"
	}
	return checkForm(entry)
}

// blame names the record in a refusal. It leaves nil and the store's errors as they are.
func blame(entry policy.Entry, err error, hint string) error {
	if isRefusal(err) {
		return invalid("%v %.80q: %v%s", entry.Kind, entry.ID, err, hint)
	}
	return err
}

// A keySet holds digests, which take a fraction of the keys' memory.
type keySet map[keyDigest]struct{}

type keyDigest [16]byte

// add reports whether the key is new.
func (s keySet) add(key policy.Key) bool {
	sum := sha256.Sum256([]byte(key.Kind.String() + key.Domain + "\x00" + key.ID))
	digest := keyDigest(sum[:])
	_, had := s[digest]
	s[digest] = struct{}{}
	return !had
}

// writeAtOnce is for a file or memory, where a write lands whole or not at all.
func (a *api) writeAtOnce(ctx context.Context, file exportFile) (endedLoss bool, _ error) {
	entries, err := file.entries()
	if err == nil {
		err = a.Policy.Write(ctx, entries...)
	}
	if err != nil {
		return false, fmt.Errorf("nothing was imported: %w", err)
	}
	return a.endLoss(ctx)
}

// A stepwiseImport writes to Redis in steps, so that it stalls no call, and rides out failures.
// Each step lands whole or not at all, but the import does not: if it gives up, the earlier
// steps stay, and its error says how far it got. Writing a record twice does no harm, so a
// step can be repeated, and so can the whole.
type stepwiseImport struct {
	*api
	patience time.Duration // for each step
	total    int

	written  int
	last     policy.Key // of those written
	position string     // Redis's, after the last step
	step     []policy.Entry
}

func (s *stepwiseImport) run(ctx context.Context, file exportFile) (endedLoss bool, err error) {
	for range maxStarts {
		err = s.writeAll(ctx, file)
		if !errors.Is(err, errRewound) {
			break
		}
	}
	if errors.Is(err, errRewound) {
		return false, fmt.Errorf("%w, %d times over; import the file again once Redis is steady", err, maxStarts)
	}
	if err != nil {
		return false, fmt.Errorf("%w\n%s", err, s.account())
	}
	// A whole import is taken to restore any records that Redis had lost.
	err = s.retry(func() (err error) {
		endedLoss, err = s.endLoss(ctx)
		return err
	})
	if err != nil {
		return false, fmt.Errorf("every record was written, and then Redis failed: %w", err)
	}
	return endedLoss, nil
}

// writeAll starts from the file's first record.
func (s *stepwiseImport) writeAll(ctx context.Context, file exportFile) error {
	s.written = 0
	s.position = ""
	s.step = nil
	return file.each(func(entry policy.Entry, _ bool) error {
		s.step = append(s.step, entry)
		isFull := len(s.step) >= adminapi.MaxChanges
		isLast := s.written+len(s.step) >= s.total
		if !isFull && !isLast {
			return nil
		}
		return s.retry(func() error { return s.writeStep(ctx) })
	})
}

func (s *stepwiseImport) writeStep(ctx context.Context) error {
	position, err := s.writeAfter(ctx, s.position, s.step, s.Policy.Write)
	if err != nil {
		return err
	}
	s.position = position.String()
	s.last = s.step[len(s.step)-1].Key
	s.written += len(s.step)
	s.step = s.step[:0]
	return nil
}

// retry gives up at once on errRewound, which only a fresh start can mend.
func (s *stepwiseImport) retry(attempt func() error) error {
	deadline := time.Now().Add(s.patience)
	for {
		err := attempt()
		if err == nil || errors.Is(err, errRewound) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(retryPause)
	}
}

// account tells the operator which records are in Redis after a failure.
func (s *stepwiseImport) account() string {
	written := fmt.Sprintf("Redis failed before any of the %d records was known to be written.", s.total)
	if s.written > 0 {
		written = fmt.Sprintf("Redis failed after the first %d of %d records were written, groups first, up to the %v %q of %q.",
			s.written, s.total, s.last.Kind, s.last.ID, s.last.Domain)
	}
	return fmt.Sprintf("%s The next %d were written either all or not at all, and none after them. "+
		"Import the file again to finish.", written, len(s.step))
}
