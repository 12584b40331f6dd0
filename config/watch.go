package config

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	// pollInterval is how often the files are looked at without an event, since not every
	// file system sends them.
	pollInterval = 5 * time.Second
	// A change is read once events have paused, so that a file is not caught half
	// written, but no later than maxSettle after the first.
	settlePause = 100 * time.Millisecond
	maxSettle   = 600 * time.Millisecond
)

// A Source delivers rules as they change.
type Source interface {
	// Run passes each new rule set to apply, or the reason it was refused, until
	// ctx ends. It calls apply on its own goroutine, one call at a time, and looks
	// for no further change until apply returns.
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

	// events is nil if the system has no watcher to spare.
	events *fsnotify.Watcher
	// relevant holds the files and directories of the rules. An event matters if it is
	// about one of them, or about a child of one.
	relevant map[string]bool
	// links holds every path on the way to those. Only an event about the path itself matters.
	links map[string]bool
	// seen is the content that was last passed on. The zero value matches none.
	seen fingerprint
}

// WatchFiles loads the rules at path, and returns them with a Source of their
// changes, which is usable even after an error. A signal on reload makes it load
// them again, changed or not.
func WatchFiles(path string, options RuleOptions, reload <-chan os.Signal, log *slog.Logger) (*Rules, Source, error) {
	w := &fileWatcher{
		path:    path,
		options: options,
		reload:  reload,
		log:     log,
		poll:    pollInterval,
	}
	found, err := readFiles(options, path)
	if err != nil {
		return nil, w, err
	}
	// The fingerprint comes first, so that nothing keeps the listing alive during the parse.
	content := found.fingerprint()
	rules, err := found.parse([]string{path}, options)
	// Refused files are not marked as seen, so Run tries them again at once.
	if err == nil {
		w.seen = content
	}
	return rules, w, err
}

// Run is no background.Loop, since each event puts the next look off and does not start one.
func (w *fileWatcher) Run(ctx context.Context, apply func(*Rules, error)) {
	// Without a watcher these stay nil, and so are never ready.
	var events <-chan fsnotify.Event
	var overflows <-chan error
	if watcher, err := fsnotify.NewWatcher(); err != nil {
		w.log.Warn("no file events; rule changes are found by polling", "every", w.poll, "error", err)
	} else {
		defer watcher.Close()
		w.events = watcher
		events = watcher.Events
		overflows = watcher.Errors
	}

	// The first look is at once. It sets the watches, and finds any change since WatchFiles.
	nextLook := time.NewTimer(0)
	defer nextLook.Stop()
	var firstEvent time.Time // since the last look
	lookSoon := func() {
		if firstEvent.IsZero() {
			firstEvent = time.Now()
		}
		nextLook.Reset(min(settlePause, maxSettle-time.Since(firstEvent)))
	}
	for {
		select {
		case <-ctx.Done():
			return
		case event := <-events:
			if w.matters(event.Name) {
				lookSoon()
			}
		case err := <-overflows:
			w.log.Debug("file events were lost", "error", err)
			lookSoon()
		case <-w.reload:
			w.seen = fingerprint{}
			nextLook.Reset(0)
		case <-nextLook.C:
			firstEvent = time.Time{}
			nextLook.Reset(w.poll)
			settled := w.look(apply)
			if !settled {
				lookSoon()
			}
		}
	}
}

// matters reports whether an event about a path may mean that the rules have changed.
func (w *fileWatcher) matters(path string) bool {
	return w.relevant[path] || w.relevant[filepath.Dir(path)] || w.links[path]
}

// look applies any change. It returns false if the files are still changing, or
// were not all watched while it read them.
func (w *fileWatcher) look(apply func(*Rules, error)) (settled bool) {
	// Most looks find no change, so the first pass only hashes the files. Any error is in
	// the fingerprint, and comes again in the second.
	scanned, _ := scanFiles(w.options, w.path)
	addedWatch := w.updateWatches(scanned)
	content := scanned.fingerprint()
	if content == w.seen {
		return !addedWatch
	}

	found, err := readFiles(w.options, w.path)
	if found.fingerprint() != content {
		// The files changed between the two passes, so someone is still writing them.
		return false
	}
	// Refused files count as seen too, so that they are reported once and not at every poll.
	w.seen = content
	if err != nil {
		apply(nil, err)
	} else {
		apply(found.parse([]string{w.path}, w.options))
	}
	return !addedWatch
}

// updateWatches aims the events at what was found and at each link that leads there,
// and reports whether that took a new watch.
func (w *fileWatcher) updateWatches(found *listing) (added bool) {
	if w.events == nil {
		return false
	}
	w.relevant = map[string]bool{}
	w.links = map[string]bool{}
	w.trace(w.path, 0)
	if w.options.RatelimitSiblings {
		// A new sibling is a child of the directory that holds the path.
		w.relevant[w.trace(filepath.Dir(w.path), 0)] = true
	}
	for _, file := range found.files {
		w.trace(file.Name, 0)
	}

	wanted := map[string]bool{}
	for path := range found.visited {
		path, _ = filepath.Abs(path)
		w.relevant[path] = true
		wanted[path] = true
	}
	// Kubernetes updates a volume by swapping a link, and only the directory that holds
	// the link sees that.
	for link := range w.links {
		wanted[filepath.Dir(link)] = true
	}

	for _, path := range w.events.WatchList() {
		if !wanted[path] {
			_ = w.events.Remove(path)
		}
		delete(wanted, path)
	}
	// What is left is not watched yet. The poll covers whatever cannot be.
	for path := range wanted {
		if err := w.events.Add(path); err == nil {
			added = true
		}
	}
	return added
}

// trace records in links each name that path passes through, following links, and
// returns where it leads. hops counts the links followed, since they can form a circle.
func (w *fileWatcher) trace(path string, hops int) string {
	const maxHops = 16
	path, _ = filepath.Abs(path)
	parent := filepath.Dir(path)
	if parent == path {
		// This is the root.
		return path
	}
	// Any directory on the way may be a link itself.
	realParent := w.trace(parent, hops)
	path = filepath.Join(realParent, filepath.Base(path))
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
