package envoygen

import (
	_ "embed" // for the Lua functions
	"fmt"
	"strings"
)

var (
	//go:embed lua/entry_metadata.lua
	metadataFunction string
	//go:embed lua/entry_query.lua
	queryFunction string
	//go:embed lua/entry_address.lua
	addressFunction string
)

// An entryScript is Lua that copies entries into the metadata, as text. Envoy's own actions
// pass over a claim that is a number, have no fallback for a query parameter, and mask an
// address only under one key. If the script fails, the actions send their fallbacks.
type entryScript struct {
	namespace string
	functions []string // only those that the lines call
	lines     []string
}

// readMetadata reads the first of some paths that has a value.
func (s *entryScript) readMetadata(key, namespace string, paths ...[]string) metadataKey {
	var tries []string
	for _, path := range paths {
		var steps []string
		for _, step := range path {
			steps = append(steps, luaText(step))
		}
		tries = append(tries, fmt.Sprintf("metadata(request, %s, {%s})", luaText(namespace), strings.Join(steps, ", ")))
	}
	return s.set(key, metadataFunction, strings.Join(tries, "\n    or "))
}

func (s *entryScript) readQuery(key, name string) metadataKey {
	return s.set(key, queryFunction, "query(request, "+luaText(name)+")")
}

func (s *entryScript) readAddress(key string, v6Bits int) metadataKey {
	return s.set(key, addressFunction, fmt.Sprintf("address(request, %d)", v6Bits))
}

func (s *entryScript) set(key, function, value string) metadataKey {
	s.functions = appendNew(s.functions, function)
	s.lines = append(s.lines, fmt.Sprintf("  set(%s, %s)\n", luaText(key), value))
	return metadataKey{s.namespace, []string{key}}
}

func (s *entryScript) String() string {
	const opening = `
function envoy_on_request(request)
  local function set(key, value)
    if value then request:streamInfo():dynamicMetadata():set(%s, key, value) end
  end
`
	return strings.Join(s.functions, "\n") + fmt.Sprintf(opening, luaText(s.namespace)) + strings.Join(s.lines, "") + "end\n"
}
