package config

import (
	"context"
	"crypto/sha256"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	pollInterval = 5 * time.Second
	// A change is read once events have paused, so that a file is not caught half
	// written, but no later than maxSettle after the first.
	settlePause = 100 * time.Millisecond
	maxSettle   = 600 * time.Millisecond
)

// A Source delivers rules as they change.
type Source interface {
	// Run passes each new rule set to apply, or the reason it was refused, until
	// ctx ends.
	Run(ctx context.Context, apply func(*Rules, error))
}

// A fileWatcher follows a rule file or directory. Events only prompt it to look:
// the content decides whether anything changed, so every way of replacing a
// file is the same to it.
type fileWatcher struct {
	path    string
	options RuleOptions
	reload  <-chan os.Signal
	log     *slog.Logger
	poll    time.Duration

	events   *fsnotify.Watcher // nil if the system has none to spare
	relevant map[string]bool   // paths whose events matter, and those of their children
	links    map[string]bool   // paths on the way there, whose own events matter
	seen     [sha256.Size]byte
}

// WatchFiles loads the rules at path, and returns them with a Source of their
// changes, which is usable even after an error. A signal on reload makes it load
// them again, changed or not.
func WatchFiles(path string, options RuleOptions, reload <-chan os.Signal, log *slog.Logger) (*Rules, Source, error) {
	w := &fileWatcher{path: path, options: options, reload: reload, log: log, poll: pollInterval}
	found, err := read(options, path)
	if err != nil {
		return nil, w, err
	}
	sum := found.fingerprint()
	rules, err := found.parse([]string{path}, options)
	if err == nil {
		w.seen = sum
	}
	return rules, w, err
}

func (w *fileWatcher) Run(ctx context.Context, apply func(*Rules, error)) {
	var events <-chan fsnotify.Event
	var overflows <-chan error
	if watcher, err := fsnotify.NewWatcher(); err != nil {
		w.log.Warn("no file events; rule changes are found by polling", "every", w.poll, "error", err)
	} else {
		defer watcher.Close()
		w.events, events, overflows = watcher, watcher.Events, watcher.Errors
	}

	look := time.NewTimer(0)
	defer look.Stop()
	var firstEvent time.Time
	noticed := func() {
		if firstEvent.IsZero() {
			firstEvent = time.Now()
		}
		look.Reset(min(settlePause, maxSettle-time.Since(firstEvent)))
	}
	for {
		select {
		case <-ctx.Done():
			return
		case event := <-events:
			if w.relevant[event.Name] || w.relevant[filepath.Dir(event.Name)] || w.links[event.Name] {
				noticed()
			}
		case err := <-overflows:
			w.log.Debug("file events were lost", "error", err)
			noticed()
		case <-w.reload:
			w.seen = [sha256.Size]byte{}
			look.Reset(0)
		case <-look.C:
			firstEvent = time.Time{}
			look.Reset(w.poll)
			if !w.look(apply) {
				noticed()
			}
		}
	}
}

// look applies any change. It returns false if the files are still changing, or
// were not all watched while it read them.
func (w *fileWatcher) look(apply func(*Rules, error)) (settled bool) {
	found, _ := scan(w.path)
	settled = !w.watch(found)
	sum := found.fingerprint()
	if sum == w.seen {
		return settled
	}
	found, err := read(w.options, w.path)
	if found.fingerprint() != sum {
		return false
	}
	if w.seen = sum; err != nil {
		apply(nil, err)
	} else {
		apply(found.parse([]string{w.path}, w.options))
	}
	return settled
}

// watch aims the events at what was found and at each link that leads there,
// and reports whether that took a new watch.
func (w *fileWatcher) watch(found *listing) (added bool) {
	if w.events == nil {
		return false
	}
	w.relevant, w.links = map[string]bool{}, map[string]bool{}
	w.trace(w.path, 0)
	for _, file := range found.files {
		w.trace(file.Name, 0)
	}
	wanted := map[string]bool{}
	for path := range found.real {
		path, _ = filepath.Abs(path)
		w.relevant[path], wanted[path] = true, true
	}
	for link := range w.links {
		wanted[filepath.Dir(link)] = true
	}
	for _, path := range w.events.WatchList() {
		if !wanted[path] {
			_ = w.events.Remove(path)
		}
		delete(wanted, path)
	}
	for path := range wanted {
		// The poll covers whatever cannot be watched.
		added = w.events.Add(path) == nil || added
	}
	return added
}

// trace records each name that path passes through, following links, and
// returns where it leads.
func (w *fileWatcher) trace(path string, hops int) string {
	const maxHops = 16
	path, _ = filepath.Abs(path)
	parent := filepath.Dir(path)
	if parent == path {
		return path
	}
	path = filepath.Join(w.trace(parent, hops), filepath.Base(path))
	w.links[path] = true
	target, err := os.Readlink(path)
	if err != nil || hops == maxHops {
		return path
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(filepath.Dir(path), target)
	}
	return w.trace(target, hops+1)
}
