package admin

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestOpenAPIDescribesExactlyTheRoutes(t *testing.T) {
	text := testenv.ReadFile(t, "openapi.json")
	var document struct {
		Paths      map[string]map[string]any
		Components map[string]map[string]any
	}
	testenv.Must(t, json.Unmarshal([]byte(text), &document))
	var described []string
	for path, operations := range document.Paths {
		for method := range operations {
			described = append(described, strings.ToUpper(method)+" "+path)
		}
	}
	slices.Sort(described)
	if served := slices.Sorted(maps.Keys(new(api).routes())); !slices.Equal(described, served) {
		t.Errorf("described: %q\nserved: %q", described, served)
	}
	for _, reference := range regexp.MustCompile(`#/components/(\w+)/(\w+)`).FindAllStringSubmatch(text, -1) {
		if document.Components[reference[1]][reference[2]] == nil {
			t.Errorf("%s is not defined", reference[0])
		}
	}
}
