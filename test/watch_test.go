package test

import (
	"encoding/json"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func (s *service) tail(flags ...string) *testenv.Process {
	p := testenv.Start(s.t, exec.Command(binary(s.t, "tollgate", false), append([]string{"tail", "--admin-addr", s.admin}, flags...)...))
	testenv.Eventually(s.t, "the tail is open", func() bool { return p.Exited() || strings.Contains(p.Output(), "watching the replica") })
	return p
}

func TestTailPrintsCallsSafelyAndEndsWithTheServer(t *testing.T) {
	t.Parallel()
	const hostile = "\x1b[2J\u009b\u202e\n"
	s := serve(t, ruleList(t, yearly("k", 1, "name: one")))
	masked, interrupted := s.tail(), s.tail()
	revealed, asJSON := s.tail("--reveal", "--result", "denied,unmatched", "--count", "2"), s.tail("--json", "--reveal", "--entry", hostile, "--count", "1")
	s.count(2, "k=secret")
	s.call(hostile + "=" + hostile)

	equal(t, "the exit status after --count", revealed.Wait()+asJSON.Wait(), 0)
	logs(t, revealed, " d denied\n  [k=secret] rule k; one: denied, price 1, 0 of 1 left, room in ", `="\x1b[2J\u009b\u202e\n"] no rule (key)`)
	var call struct {
		Descriptors []struct{ Entries []struct{ Value string } }
	}
	_, line, _ := strings.Cut(asJSON.Output(), "\n")
	testenv.Must(t, json.Unmarshal([]byte(line), &call))
	equal(t, "the value", call.Descriptors[0].Entries[0].Value, hostile)

	interrupted.Signal(syscall.SIGINT)
	equal(t, "the exit status after an interrupt", interrupted.Wait(), 0)
	testenv.Eventually(t, "the last call is shown", func() bool { return strings.Contains(masked.Output(), "no rule") })
	s.stop()
	equal(t, "the exit status when the server stops", masked.Wait(), 1)
	logs(t, masked, " d allowed\n  [k=••••••] rule k; one: allowed", "the server is stopping")
	equal(t, "a value being shown or logged", strings.Contains(masked.Output()+s.Output(), "secret"), false)
	equal(t, "a control character being printed", strings.ContainsAny(masked.Output()+revealed.Output()+asJSON.Output(), "\x1b\u009b\u202e"), false)

	unreachable := s.tail("--entry", "k=secret")
	equal(t, "the exit status with no server", unreachable.Wait(), 1)
	equal(t, "the filter being in the error", strings.Contains(unreachable.Output(), "secret"), false)
}

func TestUnmatchedDescriptorsAreCountedWithoutTheCallersText(t *testing.T) {
	t.Parallel()
	s := serve(t, ruleList(t, yearly("k", 5, "name: n, per: [k, user]")))
	s.call("k=secret", "user=secret")
	s.call("k=secret,user=secret", "stray=secret", "stray=secret")
	_, err := s.try(testenv.Call("stray", "k=secret"))
	testenv.Must(t, err)
	served := get(t, "http://"+s.http+"/metrics").body
	contains(t, served, `tollgate_unmatched_total{domain="d",reason="key"} 2`, `tollgate_unmatched_total{domain="d",reason="too_long"} 1`,
		`tollgate_unmatched_total{domain="(unknown)",reason="domain"} 1`)
	equal(t, "the total", sumOf(served, "tollgate_unmatched_total"), 4)
	equal(t, "a caller's text being served", strings.Contains(served, "stray") || strings.Contains(served, "secret"), false)
}

func TestTheDropInLogsEachCallAtDebugLevelWithValuesOnlyIfAsked(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	for asked, value := range map[string]string{"false": "••••••", "true": "secret"} {
		s := dropInWithRules(t, redis, threeAYear, "LOG_LEVEL=debug", "TOLLGATE_LOG_VALUES="+asked).start()
		s.count(2, "k=secret")
		s.stop()
		equal(t, "the lines", strings.Count(s.Output(), "msg=call domain=d "), 2)
		logs(t, s, "[k="+value+"] rule k; year: allowed, price 1, ")
		equal(t, "the value being logged", strings.Contains(s.Output(), "secret"), asked == "true")
	}
}
