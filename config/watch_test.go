package config

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A site is a directory, and what a watcher of part of it has delivered.
type site struct {
	*testing.T
	dir    string
	hangUp chan os.Signal

	mu     sync.Mutex
	loads  int
	latest string
}

func newSite(t *testing.T) *site {
	t.Parallel()
	return &site{T: t, dir: t.TempDir(), hangUp: make(chan os.Signal, 1)}
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) write(name, domain string) { testenv.WriteFile(s, s.path(name), "domain: "+domain) }

func (s *site) rename(from, to string) { testenv.Must(s, os.Rename(s.path(from), s.path(to))) }

func (s *site) link(name, target string) {
	testenv.Must(s, os.Symlink(target, s.path(name)+".tmp"))
	s.rename(name+".tmp", name)
}

// watch polls only as often as it is told, so that events have to do the work.
func (s *site) watch(name string, poll time.Duration) {
	rules, source, err := WatchFiles(s.path(name), RuleOptions{}, s.hangUp, slog.New(slog.DiscardHandler))
	testenv.Must(s, err)
	source.(*fileWatcher).poll = poll
	s.apply(rules, nil)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { source.Run(ctx, s.apply) })
	s.Cleanup(func() { cancel(); running.Wait() })
	s.reloadsOnHangUp()
}

func (s *site) apply(rules *Rules, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.loads, s.latest = s.loads+1, fmt.Sprint(err); err == nil {
		s.latest = ""
		for _, domain := range rules.Domains {
			s.latest += domain.Name
		}
	}
}

func (s *site) state() (loads int, latest string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loads, s.latest
}

func (s *site) sees(want string) {
	s.Helper()
	testenv.Eventually(s, "the watcher delivers "+want, func() bool {
		_, latest := s.state()
		return latest == want || strings.HasSuffix(latest, ": "+want)
	})
}

func (s *site) reloadsOnHangUp() {
	before, _ := s.state()
	s.hangUp <- syscall.SIGHUP
	testenv.Eventually(s, "SIGHUP reloads", func() bool { loads, _ := s.state(); return loads > before })
}

func TestWatchFollowsOneFile(t *testing.T) {
	s := newSite(t)
	s.write("rules", "a")
	s.watch("rules", time.Hour)
	s.write("rules", "b")
	s.sees("b")
	for _, domain := range []string{"c", "d"} {
		s.write("next", domain)
		s.rename("next", "rules")
		s.sees(domain)
	}
	testenv.WriteFile(t, s.path("rules"), "")
	s.sees("the file is empty")
	s.rename("rules", "away")
	s.sees("no such file or directory")
	s.write("rules", "e")
	s.sees("e")
}

func TestWatchFollowsADirectory(t *testing.T) {
	s := newSite(t)
	s.write("rules/a.yaml", "a")
	for _, leftover := range []string{".a.yaml.swp", "a.yaml~", "#a.yaml#", "a.yaml.bak", "4913", ".git/config"} {
		s.write("rules/"+leftover, "a")
	}
	s.watch("rules", time.Hour)
	s.write("rules/team/no-extension", "b")
	s.sees("ab")
	s.write("rules/team/no-extension", "c")
	s.sees("ac")
	testenv.Must(t, os.Remove(s.path("rules/a.yaml")))
	s.sees("c")
}

func TestWatchFollowsASwappedLinkAboveThePath(t *testing.T) {
	s := newSite(t)
	s.write("v1/config/rules", "a")
	s.link("current", "v1")
	s.watch("current/config", time.Hour)
	s.write("v2/config/rules", "b")
	s.link("current", "v2")
	s.sees("b")
	s.write("v2/config/rules", "c")
	s.sees("c")
}

func TestWatchFollowsAConfigMap(t *testing.T) {
	for _, path := range []string{"", "config.yaml"} {
		t.Run(path, func(t *testing.T) {
			s := newSite(t)
			s.write("..a/config.yaml", "a")
			s.link("..data", "..a")
			s.link("config.yaml", "..data/config.yaml")
			s.watch(path, time.Hour)
			for _, step := range [][2]string{{"a", "b"}, {"b", "c"}} {
				s.write(".."+step[1]+"/config.yaml", step[1])
				s.link("..data", ".."+step[1])
				testenv.Must(t, os.RemoveAll(s.path(".."+step[0])))
				s.sees(step[1])
			}
		})
	}
}

func TestWatchPollsWhereNoEventComes(t *testing.T) {
	s := newSite(t)
	s.write("rules", "a")
	file, err := os.OpenFile(s.path("rules"), os.O_RDWR, 0)
	testenv.Must(t, err)
	defer file.Close()
	// A write through a mapping raises no event.
	mapped, err := syscall.Mmap(int(file.Fd()), 0, len("domain: a"), syscall.PROT_WRITE, syscall.MAP_SHARED)
	testenv.Must(t, err)
	s.watch("rules", 50*time.Millisecond)
	mapped[len(mapped)-1] = 'b'
	s.sees("b")
	testenv.Must(t, syscall.Munmap(mapped))
}

func TestLoadRefusesWhatCannotBeRules(t *testing.T) {
	s := newSite(t)
	testenv.Must(t, os.Truncate(testenv.WriteFile(t, s.path("large/file"), ""), 65<<20))
	testenv.Must(t, os.Mkdir(s.path("empty"), 0o755))
	for name, want := range map[string]string{"large": "limit of 64 MiB", "empty": "no rule files", "absent": "no such file"} {
		if _, err := Load([]string{s.path(name)}, RuleOptions{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestWatchRefusesADirectoryThatHasEmptied(t *testing.T) {
	s := newSite(t)
	s.write("rules/a.yaml", "a")
	s.watch("rules", time.Hour)
	s.rename("rules/a.yaml", "away")
	s.sees("no rule files here")
	s.rename("away", "rules/a.yaml")
	s.sees("a")
}
