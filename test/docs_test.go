package test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// filesNamed returns the text of the repository's files that match, by path.
func filesNamed(t *testing.T, pattern string) map[string]string {
	files := map[string]string{}
	testenv.Must(t, filepath.WalkDir(testenv.Root(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (entry.Name() == ".git" || entry.Name() == ".tools") {
			return fs.SkipDir
		}
		if matched, _ := filepath.Match(pattern, filepath.Base(path)); matched {
			files[path] = testenv.ReadFile(t, path)
		}
		return err
	}))
	return files
}

func TestEveryRuleExampleLoadsWithoutWarnings(t *testing.T) {
	examples := filesNamed(t, "rules.yaml")
	for path, text := range filesNamed(t, "*.md") {
		for i, block := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(text, -1) {
			if !strings.HasPrefix(block[1], "tests:") { // cmd/tollgate's tests run those
				examples[path+"#"+string(rune('1'+i))] = block[1]
			}
		}
	}
	for name, text := range examples {
		if rules, err := config.Parse([]config.File{{Name: name, Data: []byte(text)}}, config.DefaultSettings().RuleOptions); err != nil {
			t.Error(err)
		} else if len(rules.Warnings) > 0 {
			t.Error(rules.Warnings)
		}
	}
	if len(examples) < 12 {
		t.Errorf("only %d examples were found", len(examples))
	}
}

func TestDashboardAlertsAndManualNameOnlyMetricsThatExist(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, "meters: {m: {settle: {}, weights: [{expr: '-1'}]}}\ndescriptors:\n"+yearly("k", 1, "meter: m")), "--redis-url", testenv.StartRedis(t).URL())
	s.call("k=1")
	served := get(t, "http://"+s.http+"/metrics").body
	manual := testenv.ReadFile(t, testenv.Root(), "docs", "operations.md")
	names := regexp.MustCompile(`tollgate_[a-z_]+`)
	for _, text := range []string{manual, testenv.ReadFile(t, example("monitoring", "alerts.yaml")), testenv.ReadFile(t, example("monitoring", "dashboard.json"))} {
		for _, name := range names.FindAllString(text, -1) {
			if !regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[ {]`).MatchString(served) {
				t.Errorf("%s is not served", name)
			}
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE (tollgate_\w+)`).FindAllStringSubmatch(served, -1) {
		contains(t, manual, "`"+match[1]+"`")
	}
}

func TestManualNamesOnlyFlagsAndFilesThatExist(t *testing.T) {
	t.Parallel()
	// The rest belong to other programs.
	help := "--build --snapshot --clean --path-as-is --mode --max-time --bind --directory "
	for _, command := range []string{"serve", "check", "envoy", "explain", "call", "tail", "consumer set", "reset", "consumer import", "consumer list", "policy export", "policy import", "history", "report", "diff", "usage", "ban list", "ban lift"} {
		_, text := run(t, append(strings.Fields(command), "--help")...)
		help += text
	}
	for path, text := range filesNamed(t, "*.md") {
		for _, match := range regexp.MustCompile("[ `](--[a-z][a-z-]*[a-z])[ `\n]").FindAllStringSubmatch(text, -1) {
			if !strings.Contains(help, match[1]+" ") {
				t.Errorf("%s names the flag %s", path, match[1])
			}
		}
		for _, match := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(path), match[1])); err != nil {
				t.Errorf("%s links to %s", path, match[1])
			}
		}
	}
}

// anchorsOf returns the anchors that GitHub gives a page's headings.
func anchorsOf(page string) (anchors []string) {
	prose := regexp.MustCompile("(?s)```.*?```").ReplaceAllString(page, "")
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(prose, -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

func TestManualLinksToHeadingsThatExistAndIndexesEveryPage(t *testing.T) {
	pages := filesNamed(t, "*.md")
	for path, text := range pages {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#([^)]+)\)`).FindAllStringSubmatch(text, -1) {
			target := text
			if link[1] != "" {
				target = pages[filepath.Join(filepath.Dir(path), link[1])]
			}
			if !slices.Contains(anchorsOf(target), link[2]) {
				t.Errorf("%s links to %s#%s", path, link[1], link[2])
			}
		}
		if filepath.Dir(path) == filepath.Join(testenv.Root(), "docs") &&
			!strings.Contains(pages[filepath.Join(testenv.Root(), "README.md")], "(docs/"+filepath.Base(path)+") |") {
			t.Errorf("the README's index lacks %s", path)
		}
	}
}

func TestSettingsPageHasEveryFlagOfServe(t *testing.T) {
	t.Parallel()
	page := testenv.ReadFile(t, testenv.Root(), "docs", "settings.md")
	_, help := run(t, "serve", "--help")
	flags := regexp.MustCompile(`(?m)^ +(--[a-z-]+) `).FindAllStringSubmatch(help, -1)
	if len(flags) < 50 {
		t.Errorf("only %d flags were found", len(flags))
	}
	for _, flag := range flags {
		if !regexp.MustCompile(flag[1] + "[` ]").MatchString(page) {
			t.Errorf("docs/settings.md lacks %s", flag[1])
		}
	}
}

func TestCodeNamesOnlyPagesThatExist(t *testing.T) {
	page := regexp.MustCompile(`docs/[a-z-]+\.md`)
	for path, text := range filesNamed(t, "*.go") {
		for _, name := range page.FindAllString(text, -1) {
			if _, err := os.Stat(filepath.Join(testenv.Root(), name)); err != nil {
				t.Errorf("%s names %s", path, name)
			}
		}
	}
}
