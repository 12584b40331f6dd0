package wire

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func readJSON(gate *Gate, body io.Reader) (call descriptors.Call, err error) {
	message, turn, err := gate.ReadJSON(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", body))
	defer turn.End()
	if err == nil {
		err = Decode(message, &call)
	}
	return call, err
}

func TestACallAtItsBoundsIsReadWhole(t *testing.T) {
	list := func(item string, count int) string { return "[" + strings.Repeat(item+",", count-1) + item + "]" }
	descriptor := `{"limit": {"unit": "DAY"}, "entries": ` + list(`{"key": "\"{[{\\", "value": "{"}`, descriptors.MaxEntries) + `}`
	body := `{"descriptors": ` + list(descriptor, descriptors.MaxDescriptors) + `, "domain": "last"}`
	for name, reader := range map[string]io.Reader{"known": strings.NewReader(body), "unknown": io.MultiReader(strings.NewReader(body))} {
		call, err := readJSON(NewGate(func() {}), reader)
		testenv.Must(t, err)
		if call.Domain != "last" || len(call.Descriptors) != descriptors.MaxDescriptors || len(call.Descriptors[1023].Entries) != descriptors.MaxEntries {
			t.Errorf("with its length %s, it has the domain %q and %d descriptors", name, call.Domain, len(call.Descriptors))
		}
	}
}

func TestOnlyALargeCallWaitsAndNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refusals := 0
		gate := NewGate(func() { refusals++ })
		first := gate.NewTurn()
		testenv.Must(t, first.AwaitWork(t.Context(), MostCost(MaxCallSize), nil))
		small := "{}" + strings.Repeat(" ", SmallCallSize-2)
		_, err := readJSON(gate, strings.NewReader(small))
		testenv.Must(t, err)
		if _, err := readJSON(gate, strings.NewReader(small+" ")); !errors.Is(err, ErrBusy) || refusals != 1 {
			t.Errorf("a large call at a full gate gave %v, and %d refusals", err, refusals)
		}
		first.End()
		_, err = readJSON(gate, strings.NewReader(small+" "))
		testenv.Must(t, err)
	})
}
