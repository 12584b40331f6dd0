package notices

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// withOutbox runs a test on a virtual clock.
func withOutbox(t *testing.T, answer func(*http.Request, []byte) int, test func(*testing.T, *outbox, *receiver)) {
	synctest.Test(t, func(t *testing.T) {
		r := &receiver{answer: answer}
		o := newOutbox(r.webhook(t, "", ""), quiet, r.count)
		test(t, o, r)
		o.drain(0)
	})
}

func offer(o *outbox, rule string, count int) (taken int) {
	for range count {
		if from := (source{rule: rule}); o.hasRoom(from) {
			o.add(newPost(from, &notice{}))
			taken++
		}
	}
	return taken
}

// taking answers after a time, or when the attempt is given up.
func taking(length time.Duration) func(*http.Request, []byte) int {
	return func(request *http.Request, _ []byte) int {
		select {
		case <-time.After(length):
		case <-request.Context().Done():
		}
		return http.StatusOK
	}
}

func TestAPostIsRetriedUnderItsIDForAnHour(t *testing.T) {
	unavailable := func(*http.Request, []byte) int { return http.StatusServiceUnavailable }
	withOutbox(t, unavailable, func(t *testing.T, o *outbox, r *receiver) {
		offer(o, "k", 1)
		o.unfinished.Wait()
		attempts := r.take()
		first := attempts[0]
		for _, a := range attempts {
			id := a.header.Get("webhook-id")
			if !bytes.Equal(a.body, first.body) || !bytes.Contains(a.body, []byte(`"id":"`+id+`"`)) {
				t.Errorf("the attempt %s is %s, and the first was %s", id, a.body, first.body)
			}
			if got := a.header.Get("webhook-timestamp"); got != strconv.FormatInt(a.at.Unix(), 10) {
				t.Errorf("the attempt at %v has the timestamp %s", a.at, got)
			}
		}
		second := attempts[1].at.Sub(first.at)
		last := attempts[len(attempts)-1].at.Sub(first.at)
		if second > 2*time.Second || last < 50*time.Minute || last > time.Hour || len(attempts) > 25 {
			t.Errorf("of %d attempts, the second is after %v and the last after %v", len(attempts), second, last)
		}
		if r.results[retried] != len(attempts)-1 || r.results[failed] != 1 {
			t.Errorf("%d attempts are counted as %v", len(attempts), r.results)
		}
	})
}

func TestAWebhookThatIsGoneIsNotRetried(t *testing.T) {
	withOutbox(t, func(*http.Request, []byte) int { return http.StatusGone }, func(t *testing.T, o *outbox, r *receiver) {
		offer(o, "k", 1)
		o.unfinished.Wait()
		if got := fmt.Sprint(r.results); got != "map[failed:1]" {
			t.Errorf("the results are %s", got)
		}
	})
}

func TestRetriesThatHangHoldUpNoOtherPost(t *testing.T) {
	withOutbox(t, taking(time.Hour), func(t *testing.T, o *outbox, r *receiver) {
		offer(o, "k", 200)
		time.Sleep(5 * time.Minute)
		synctest.Wait()
		r.take()
		offer(o, "k", 1)
		synctest.Wait()
		if got := len(r.take()); got != 1 {
			t.Errorf("a new post made %d attempts at once, want 1", got)
		}
	})
}

func TestANoisyRuleLeavesOthersRoomAndATurn(t *testing.T) {
	withOutbox(t, taking(100*time.Millisecond), func(t *testing.T, o *outbox, r *receiver) {
		var log bytes.Buffer
		o.log = slog.New(slog.NewTextHandler(&log, nil))
		if taken := offer(o, "noisy", 2*maxPosts); taken != maxPosts || !strings.Contains(log.String(), "rule=noisy") {
			t.Errorf("%d noisy posts are taken, and the log is %q", taken, &log)
		}
		offer(o, "other", 10)
		time.Sleep(250 * time.Millisecond)
		others := 0
		for _, a := range r.take() {
			others += bytes.Count(a.body, []byte(`"rule":"other"`))
		}
		if others != 10 {
			t.Errorf("%d of the other rule's 10 posts are sent", others)
		}
	})
}

func TestAStopDeliversWhatItCanWithinItsGrace(t *testing.T) {
	for length, want := range map[time.Duration]string{time.Second: "map[sent:100]", 3 * time.Second: "map[failed:52 sent:48]"} {
		withOutbox(t, taking(length), func(t *testing.T, o *outbox, r *receiver) {
			offer(o, "k", 100)
			start := time.Now()
			o.drain(stopGrace)
			if got := fmt.Sprint(r.results); got != want || time.Since(start) > stopGrace {
				t.Errorf("at %v a post, the results after %v are %s, want %s", length, time.Since(start), got, want)
			}
		})
	}
}

func TestPostsAreSignedWithEachSecretInTheFile(t *testing.T) {
	const older, newer = "whsec_b2xkZXItb2xkZXItb2xkZXItb2xkZXIh", "bmV3ZXItbmV3ZXItbmV3ZXItbmV3ZXIh"
	// These are from the Standard Webhooks library for Python.
	const byOlder, byNewer = "v1,s9Il71deQlrjtjFE4SmHnJR6tcQ5EZhpdlLbVeXLJfg=", "v1,yfFRJ2P0EkiYlOn+NsL32Hr7idC4UdhcIDbXDtBiAzM="
	synctest.Test(t, func(t *testing.T) {
		r := new(receiver)
		path := filepath.Join(t.TempDir(), "secret")
		testenv.Must(t, os.WriteFile(path, []byte(older), 0o600))
		webhook := r.webhook(t, "", path)
		testenv.Must(t, os.WriteFile(path, []byte(newer+"\n"+older+"\n"), 0o600))
		testenv.Must(t, webhook.post(t.Context(), "msg_1", []byte(`{"used":8}`)))
		if got := r.take()[0].header.Get("webhook-signature"); got != byNewer+" "+byOlder {
			t.Errorf("the signature is %s", got)
		}
	})
}

func TestABadSecretIsRefusedAndNotShown(t *testing.T) {
	for _, secret := range []string{"hunter2!", "whsec_aHVudGVyMg==", "\t"} {
		_, err := NewWebhook("http://127.0.0.1/hook", secret, "")
		if err == nil || !strings.Contains(err.Error(), "--notify-secret") || strings.Contains(err.Error(), secret) {
			t.Errorf("for %q the error is %v", secret, err)
		}
	}
}
