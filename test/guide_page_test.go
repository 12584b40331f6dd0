package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A guideReader does what a page of the manual says, with the page's own code blocks.
type guideReader struct {
	page        string
	dir         string
	zone        *time.Location
	envoyConfig string
	shellSetup  string
	tollgate    *service
}

var (
	fencedBlock = regexp.MustCompile("(?s)```(\\w+)\n(.*?)```")
	// A block that belongs in a file names it in its first line.
	blockFile   = regexp.MustCompile(`^ *# (envoy\.yaml|rules/\w+\.yaml)`)
	sendCommand = regexp.MustCompile(`^send (\d+) (.*)`)
)

// noonZone is where it is about noon, so that no daily quota starts anew during a test.
func noonZone(t *testing.T) *time.Location {
	zone, err := time.LoadLocation(fmt.Sprintf("Etc/GMT%+d", time.Now().UTC().Hour()-12))
	testenv.Must(t, err)
	return zone
}

func newGuideReader(t *testing.T, page string) *guideReader {
	testenv.Tool(t, "curl")
	g := &guideReader{page: testenv.ReadFile(t, testenv.Root(), page), dir: t.TempDir(), zone: noonZone(t)}
	testenv.Must(t, os.Mkdir(filepath.Join(g.dir, "rules"), 0o700))
	return g
}

// steps returns the sections that have commands to type.
func (g *guideReader) steps() []string {
	return slices.DeleteFunc(strings.Split(g.page, "\n## "), func(step string) bool { return !strings.Contains(step, "```console") })
}

func titleOf(step string) string {
	title, _, _ := strings.Cut(step, "\n")
	return title
}

// followRules saves a step's files, and waits until Tollgate has any rules among them.
func (g *guideReader) followRules(t *testing.T, step string, redisFlags ...string) {
	if g.tollgate != nil {
		reloads := g.tollgate.metric("tollgate_reloads_total", "success")
		g.tollgate.await(reloads+float64(g.save(t, step)), "tollgate_reloads_total", "success")
	} else if g.save(t, step) > 0 {
		g.serve(t, redisFlags...)
	}
}

// find returns the first group of a pattern that the page must have.
func (g *guideReader) find(t *testing.T, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(g.page)
	if match == nil {
		t.Fatalf("the guide has nothing like %s", pattern)
	}
	return match[1]
}

// save puts the blocks of some part of the page in their places, and counts its rule files.
func (g *guideReader) save(t *testing.T, text string) (ruleFiles int) {
	for _, block := range fencedBlock.FindAllStringSubmatch(text, -1) {
		language, code := block[1], block[2]
		switch file := blockFile.FindStringSubmatch(code); {
		case language == "bash":
			g.shellSetup += code
		case file == nil:
		case file[1] == "envoy.yaml":
			g.envoyConfig += code
		default:
			draft := testenv.WriteFile(t, filepath.Join(g.dir, "draft"), strings.ReplaceAll(code, "calendar: UTC", "calendar: "+g.zone.String()))
			testenv.Must(t, os.Rename(draft, filepath.Join(g.dir, file[1])))
			ruleFiles++
		}
	}
	return ruleFiles
}

// serve starts Tollgate with the page's command. A Redis takes the place of the data directory.
func (g *guideReader) serve(t *testing.T, redisFlags ...string) {
	flags := strings.Fields(g.find(t, `(?m)^    tollgate serve --rules rules (.*)--data-dir data$`))
	if len(redisFlags) == 0 {
		flags = append(flags, "--data-dir", filepath.Join(g.dir, "data"))
	}
	g.tollgate = serve(t, filepath.Join(g.dir, "rules"), append(flags, redisFlags...)...)
}

// startEnvoy takes pairs of old and new text.
func (g *guideReader) startEnvoy(t *testing.T, edits ...string) proxy {
	t.Helper()
	for i := 0; i < len(edits); i += 2 {
		contains(t, g.envoyConfig, edits[i])
	}
	tollgate := g.tollgate
	if tollgate == nil {
		tollgate = newService(t)
	}
	return startEnvoy(t, g.envoyConfig, tollgate, edits...)
}

// typeCommands runs the console blocks of some part of the page. Each command
// must succeed, and each send must print what the page shows.
func (g *guideReader) typeCommands(t *testing.T, envoy proxy, text string) {
	for _, block := range fencedBlock.FindAllStringSubmatch(text, -1) {
		if block[1] != "console" {
			continue
		}
		for _, exchange := range strings.Split("\n"+block[2], "\n$ ")[1:] {
			command, shown, _ := strings.Cut(exchange, "\n")
			if match := sendCommand.FindStringSubmatch(command); match != nil {
				times, _ := strconv.Atoi(match[1])
				equal(t, "the output of "+command, g.send(t, envoy, times, match[2]), strings.TrimSpace(shown))
			} else if output := g.shell(t, command); shown != "" {
				contains(t, output, strings.TrimSpace(shown))
			}
		}
	}
}

// send makes one request at a time, so that a slow machine cannot let a
// request overtake the refund or settlement of the one before.
func (g *guideReader) send(t *testing.T, envoy proxy, times int, arguments string) string {
	login, chat := strings.Contains(arguments, "/login"), strings.Contains(arguments, "/chat")
	statuses := make([]string, times)
	for i := range statuses {
		var calls float64
		if login || chat {
			calls = g.tollgate.metric("tollgate_calls_total")
		}
		statuses[i] = strings.TrimSpace(g.shell(t, "send 1 "+strings.Replace(arguments, "localhost:10000", envoy.addr, 1)))
		if login || chat && statuses[i] != "429" {
			g.tollgate.await(calls+2, "tollgate_calls_total")
		}
	}
	return strings.Join(statuses, " ")
}

func (g *guideReader) shell(t *testing.T, command string) string {
	t.Helper()
	if strings.HasPrefix(command, "tollgate consumer ") {
		command += " --admin-addr " + g.tollgate.admin
	}
	cmd := exec.Command("bash", "-c", g.shellSetup+command)
	cmd.Dir, cmd.Env = g.dir, []string{"PATH=" + filepath.Dir(binary(t, "tollgate", false)) + ":" + os.Getenv("PATH")}
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
	return string(output)
}

// statuses repeats a request.
func (p proxy) statuses(times int, path string, headers ...string) string {
	statuses := make([]string, times)
	for i := range statuses {
		statuses[i] = strconv.Itoa(p.get(path, headers...).status)
	}
	return strings.Join(statuses, " ")
}

// left returns what a descriptor of the guide's domain has left, without charging it.
func (g *guideReader) left(t *testing.T, descriptor string) int {
	t.Helper()
	response, err := g.tollgate.try(testenv.Call("api", descriptor+" x0"))
	testenv.Must(t, err)
	status := response.GetStatuses()[0]
	if status.GetCurrentLimit() == nil {
		t.Fatalf("%s has no limit", descriptor)
	}
	return int(status.GetLimitRemaining())
}
